from reorderd.cli.main import main

main()
