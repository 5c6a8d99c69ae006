"""Questions that need paths which pause: the deep tail of the age, and the age over time."""
