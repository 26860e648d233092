name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # As root, since Ubuntu restricts user namespaces, and the tests make network namespaces.
      - run: sudo .ci/run
