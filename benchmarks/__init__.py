"""Speed and memory of rla against its peers. Run with ``make bench``."""
