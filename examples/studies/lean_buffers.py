"""The lean-buffering formulas of Enginarlar, Li and Meerkov against the exact smallest equal buffers.

The formulas are for material that flows at a constant speed. Here parts take exponential times, and a line comes closer
to that fluid the more parts a machine makes in a mean downtime. Buffers are given in such downtimes.
"""

from study import options

import markovflow as mf
from markovflow.generators import FlowLine, lean_buffering


def report(machines, target, efficiency, parts, phases=1):
    line = FlowLine(
        processing_times=[1] * machines,
        buffers=0,
        uptimes={"mean": parts * efficiency / (1 - efficiency), "phases": phases},
        repair_times={"mean": parts, "phases": phases},
        failures="time_dependent",
    )
    variation = phases**-0.5
    formula = lean_buffering(machines, target, efficiency, cv_up=variation, cv_down=variation)
    exact = mf.smallest_buffers(line, target * efficiency, equal=True).best[0].buffers[0] / parts
    reached = mf.solve(line.to_dict() | {"buffers": round(formula * parts)}).measures["throughput"] / efficiency
    print(f"{machines:8} {target:6} {efficiency:10} {variation:4.2f} {parts:6}", end=" ")
    print(f"{formula:8.3f} {exact:6.3f} {formula / exact - 1:+7.1%} {reached:8.4f}", flush=True)


quick = options(__doc__).quick
print("machines target efficiency   cv  parts  formula  exact   error  reached")
for parts in (10, 100) if quick else (10, 100, 1000, 10_000):
    report(2, 0.95, 0.85, parts)
for phases in (2,) if quick else (2, 4):
    report(2, 0.95, 0.85, 10 if quick else 300, phases)
for parts in (3,) if quick else (10, 30, 100):
    report(3, 0.9, 0.9, parts)
if not quick:
    for parts in (10, 20):
        report(3, 0.95, 0.85, parts)
