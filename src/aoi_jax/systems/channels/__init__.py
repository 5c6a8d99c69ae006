"""Sources that share a channel in slotted time, and the policies that pick who sends."""
