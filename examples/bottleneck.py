"""Which machine of a line is worth improving, and how steady is the line's output?"""

import markovflow as mf
from markovflow.generators import FlowLine

line = FlowLine(processing_times=[1.0, 1.1, 1.0, 0.9], buffers=3, uptimes=[80, 200, 25, 60], repair_times=[4, 4, 5, 4])
print(mf.sensitivities(line, "throughput"))

output, shift = mf.variance_rate(line), 480
print(f"\n{shift} time units yield {shift * output.mean:.0f} parts, give or take {(shift * output.value) ** 0.5:.0f}")
