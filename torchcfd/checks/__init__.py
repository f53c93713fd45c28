"""Checks on what users pass in. Every door uses these, so one mistake gets one message."""
