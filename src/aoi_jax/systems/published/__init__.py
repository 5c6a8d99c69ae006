"""The protocols that ``aoi_jax.models`` offers, a short function each."""
