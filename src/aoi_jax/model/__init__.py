"""What users describe, and what they get back: systems, clocks, disciplines and estimates."""
