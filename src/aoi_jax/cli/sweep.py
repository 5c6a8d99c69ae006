"""``aoi-jax sweep``."""

import os
import re
import zlib
from collections.abc import Mapping
from typing import Any

import click

from aoi_jax.cli import options, output, plot, runtime

_FIRST_PORT = 61440  # of the 4096 that JAX itself picks from


@click.command("sweep", cls=runtime.Command)
@options.line
@click.option(
    "--over",
    multiple=True,
    metavar="NAME=VALUES",
    help="A named number or an argument, with values as a,b,c or start:stop:count.",
)
@click.option("--output", "-o", "path", metavar="FILE", help="The CSV file of results.")
@click.option("--exact", is_flag=True, help="Add the exact answer where there is one.")
@click.option("--exact-only", is_flag=True, help="Only solve, and simulate nothing.")
@click.option("--plot", "figure", metavar="FILE", help="Draw the age against the first --over.")
@click.option(
    "--per-node", is_flag=True, help="Write a row for each node or place, not only for the monitor."
)
@click.option("--cluster", is_flag=True, help="Join the other processes of a SLURM or MPI job.")
@options.spelling
@options.estimates
@options.as_json
def command(
    over: tuple[str, ...], path: str | None, figure: str | None, as_json: bool, **flags: Any
) -> None:
    """Simulate every combination of some values, or every row of a CSV grid.

    With --over, FILE or the flags describe a system. Without it, FILE is a grid. Its columns are
    arrival_rate, mu_1 ... mu_n, and optionally arrivals, service, discipline, buffer and loss (or
    service_2 and so on, for one node). Other columns are labels, and are carried through. --line
    supplies what a row leaves out; with a network file, the columns are its named numbers.
    The same command again resumes a sweep that was stopped.

    \b
    Example:
      aoi-jax sweep examples/grid.csv --output results.csv
      aoi-jax sweep --arrival-rate 1 --service-rates 1 --over arrival_rate=0.5:2:4 --exact
    """
    if flags.pop("cluster"):
        _join_cluster()
    import jax

    from aoi_jax.design.sweeps.run import sweep

    if flags.pop("exact_only"):
        flags["exact"] = "only"
    if figure and not over:
        raise ValueError("--plot draws against a swept value. Name one with --over.")
    drawing = figure and plot.canvas(figure, "--plot")
    spelling = {name: flags.pop(name) for name in ("decimal", "encoding")}
    given = options.assignments("--over", over, "mu_1=1,2,4")
    swept = {name: options.values(text) for name, text in given.items()}
    base = _take_system(flags, swept) if over else _take_grid(flags, spelling, path)
    seed = options.take_seed(flags)
    with runtime.progress_bar("sweeping") as progress:
        found = sweep(base, seed, over=swept or None, output=path, progress=progress, **flags)
    if jax.process_index():
        return
    if drawing:
        drawing[0].sweep(found, drawing[1]).figure.savefig(figure, dpi=150)
    if as_json:
        output.print_json(vars(found) | {"output": path, "settings": flags, "seed": seed})
    elif path is None:
        output.print_table(found.to_table())
    else:
        earlier = f" ({found.resumed:,} from an earlier run)" if found.resumed else ""
        output.echo(f"{path}: {found.records[-1]['row']:,} lines{earlier}")


def _take_system(flags: dict[str, Any], swept: dict[str, list[Any]]) -> Any:
    """A swept arrival rate needs no flag of its own."""
    if flags["file"] is None and flags["line"] is None and flags["arrival_rate"] is None:
        flags["arrival_rate"] = swept.get("arrival_rate", [None])[0]
    return options.take_system(flags)


def _take_grid(flags: dict[str, Any], spelling: dict[str, Any], path: str | None) -> Any:
    from aoi_jax.files import line_file
    from aoi_jax.files.grid import load_grid

    grid = flags["file"]
    flags["file"] = None
    if grid is None or path is None:
        raise ValueError("name a CSV grid and its --output, or sweep a system with --over.")
    described = {name: flags.pop(name) for name in ("file", "line", "changes", *line_file.KEYS)}
    defaults: Any = options.take_system(described) if any(described.values()) else None
    return load_grid(grid, defaults=defaults, **spelling)


def _join_cluster() -> None:
    import jax

    try:
        jax.distributed.initialize(**_open_mpi(os.environ))
    except (ValueError, RuntimeError) as error:
        if not any(
            name.startswith(("OMPI_COMM_WORLD", "SLURM_STEP", "PMI")) for name in os.environ
        ):
            raise ValueError(
                "--cluster found no job to join. Start the command with srun or mpirun."
            ) from None
        raise ValueError(
            f"--cluster could not join its job ({str(error).splitlines()[0]}). Set "
            "JAX_COORDINATOR_ADDRESS to HOST:PORT of the first process, in every process."
        ) from None


def _open_mpi(environment: Mapping[str, str]) -> dict[str, Any]:
    """Where this process is in a job of Open MPI 5, which not every JAX can tell."""
    if "OMPI_COMM_WORLD_SIZE" not in environment or "OMPI_MCA_orte_hnp_uri" in environment:
        return {}
    size, rank, local_size, local_rank = (
        int(environment[f"OMPI_COMM_WORLD_{name}"])
        for name in ("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK")
    )
    # A job is named after the host that started it, which by default runs its first process.
    job = environment.get("PMIX_NAMESPACE", "")
    launcher = re.fullmatch(r"\w+-(.+)-\d+@\d+", job)
    host = "localhost" if local_size == size else launcher and launcher[1]
    port = _FIRST_PORT + zlib.crc32(job.encode()) % (2**16 - _FIRST_PORT)
    return {
        "coordinator_address": environment.get("JAX_COORDINATOR_ADDRESS")
        or (host and f"{host}:{port}"),
        "num_processes": size,
        "process_id": rank,
        "local_device_ids": [local_rank],
        "cluster_detection_method": "deactivate",
    }
