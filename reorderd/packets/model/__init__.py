"""Rules, chains and tables as something that a packet can walk through, and the search among packets."""
