"""Many runs for one answer: comparing, sweeping, tuning, and finding or training a policy."""
