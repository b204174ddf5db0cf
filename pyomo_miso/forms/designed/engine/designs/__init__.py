"""The hardware that shapes the channel. Each kind is one class, and design.py is their base."""
