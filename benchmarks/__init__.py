"""`make bench`. Every figure is a ratio between measurements of one run."""
