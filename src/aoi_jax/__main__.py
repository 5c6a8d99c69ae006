"""``python -m aoi_jax``."""

from aoi_jax.cli import main

if __name__ == "__main__":
    main()
