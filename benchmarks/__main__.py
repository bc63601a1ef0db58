"""Run benchmarks by name, or all of them: python -m benchmarks [NAME ...]"""

import argparse
import logging
from pathlib import Path

from benchmarks import (
    accuracy,
    american,
    batches,
    clusters,
    commands,
    desk,
    device,
    domain,
    fits,
    hedges,
    joint,
    later,
    overlay,
    scaling,
    speed,
    waits,
)
from benchmarks.common import ROOT, Skipped, prepare

# `chunked` is first because it reads the process's peak memory.
BENCHMARKS = {
    function.__name__: function
    for function in (
        scaling.chunked,
        waits.history,
        waits.new_process,
        waits.compiling,
        waits.demo,
        waits.tutorial,
        commands.command_line,
        device.device,
        speed.prices,
        batches.rows,
        batches.stacked,
        speed.flat,
        later.forward_smile,
        american.american_prices,
        american.american_gap,
        american.american_chain,
        hedges.contracts,
        hedges.barrier,
        hedges.hedges,
        joint.joint,
        joint.joint_checks,
        speed.calibration,
        commands.dax,
        commands.dax_sample,
        speed.paper_scheme,
        speed.modules,
        accuracy.references,
        accuracy.against_time,
        domain.sweep,
        domain.sweep_jumps,
        domain.sweep_products,
        later.sweep_later,
        scaling.cost,
        scaling.daily_files,
        scaling.reading,
        fits.jumps,
        fits.chains,
        fits.histories,
        fits.tails,
        fits.held_out,
        overlay.overlays,
        overlay.overlay_effects,
        overlay.overlay_growth,
        desk.bucketed_vega,
        desk.large_book,
        desk.next_day,
        fits.steadiness,
        commands.kills,
        clusters.workers,
        clusters.upsets,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--out", type=Path, default=ROOT / "benchmarks/out", help="the folder for plots")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark {unknown.pop()!r}")
    logging.disable(logging.WARNING)
    prepare()
    for name in arguments.names or BENCHMARKS:
        print(f"\n## {name}: {BENCHMARKS[name].__doc__}", flush=True)
        try:
            BENCHMARKS[name](arguments.out)
        except Skipped as reason:
            print(f"skipped: {reason}")


if __name__ == "__main__":
    main()
