"""Protocols: a user's own state machine, with ages that grow and events that reset them.

``event`` is what the rules yield, ``listing`` turns the rules into tables, ``faults`` refuses
tables that have no steady state, and ``protocol`` is the system that users hold.
"""
