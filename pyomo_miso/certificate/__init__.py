"""The stand-alone certificate checker. This folder can be copied anywhere; see checker.py."""
