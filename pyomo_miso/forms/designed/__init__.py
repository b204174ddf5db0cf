"""The designed form: beams beside surfaces, phase shifters or switches, and multicast."""
