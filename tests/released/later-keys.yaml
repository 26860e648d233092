# The keys that came with releases d7b17dd and a767226.
index: [LIST, "f2b-*"]
drop_in: ["f2b-*"]
