"""The independent check. With `rules.meaning`, it is all that a plan's safety rests on."""
