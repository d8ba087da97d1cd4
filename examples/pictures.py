"""Draw the pictures of docs/images into the current folder."""

import numpy as np

import markovflow as mf
from markovflow.generators import FlowLine, Polling

line = FlowLine(
    processing_times=[0.95, 1.0, 1.1, 0.9],
    buffers=[4, 8, 6],
    uptimes=[60.0, 40.0, 80.0, 30.0],
    repair_times=4.0,
)
chain = mf.build(line)
mf.solve(chain).plot("flow_line.png")
mf.transient(chain, np.linspace(0, 200, 101)).plot("transient.png", measures=["throughput", "buffer_levels"])
mf.passage_time(chain, "buffer[1] == 8").plot("passage.png")

cell = Polling(arrival_rates=[0.4, 0.2, 0.1], service_times=1.0, capacities=6, setup_times=0.5, wait_distribution=True)
mf.solve(cell).plot("polling.png")
