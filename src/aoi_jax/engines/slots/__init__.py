"""The slotted engine, for a channel under a policy."""
