"""Holding a rule's text against its bytes. Only what the bytes confirm is evidence."""
