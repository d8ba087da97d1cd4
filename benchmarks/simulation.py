"""Time the simulator, also beside Ciw on models that both can run: python benchmarks/simulation.py"""

import time

import ciw

import markovflow as mf
from markovflow.generators import FlowLine, Polling, SynchronousLine

CIW_JOBS = 30_000

OLSEN = Polling(arrival_rates=[0.08] * 10, service_times=1, setup_times={"mean": 1, "scv": 0}, policy="scaled_age")
QUEUE = Polling(arrival_rates=[0.8], service_times={"uniform": [0, 2]})
TANDEM = FlowLine(processing_times=[1, 1, 1], buffers=2, interarrival_time=1.25, input_buffer=2)
LONG = FlowLine(processing_times=[1] * 30, buffers=5)
SLOTTED = SynchronousLine(failure_probabilities=[0.02] * 30, repair_probabilities=[0.3] * 30, buffers=4)


def ours(model, jobs):
    """Return the measured jobs a second of processor time, and the measures. The warm-up is not counted as jobs."""
    mf.simulate(model, jobs=300_000, seed=0)  # compile first
    start = time.process_time()
    result = mf.simulate(model, jobs=jobs, seed=1)
    return jobs / (time.process_time() - start), result.measures


def theirs(network):
    """Return the jobs a second, and the finished simulation."""
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    start = time.process_time()
    simulation.simulate_until_max_customers(CIW_JOBS, method="Complete")
    return CIW_JOBS / (time.process_time() - start), simulation


def ciw_queue():
    speed, simulation = theirs(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(0.8)],
            service_distributions=[ciw.dists.Uniform(0, 2)],
            number_of_servers=[1],
        )
    )
    return speed, sum(record.waiting_time for record in simulation.get_all_records()) / CIW_JOBS


def ciw_tandem():
    speed, simulation = theirs(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(0.8), None, None],
            service_distributions=[ciw.dists.Exponential(1.0)] * 3,
            number_of_servers=[1] * 3,
            queue_capacities=[2] * 3,
            routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]],
        )
    )
    return speed, CIW_JOBS / simulation.current_time


def main():
    print(f"Jobs a second on one core, beside Ciw {ciw.__version__}")
    print(f"{'model':<28}{'markovflow':>12}{'Ciw':>9}{'ratio':>7}  estimates")
    for name, model, jobs, measure, peer in (
        ("Olsen's case 1", OLSEN, 10**7, "mean_wait", None),
        ("one queue, uniform service", QUEUE, 10**7, "mean_wait", ciw_queue),
        ("3 stations with blocking", TANDEM, 10**6, "throughput", ciw_tandem),
        ("30 machines", LONG, 300_000, "throughput", None),
        ("30 machines, slotted", SLOTTED, 10**6, "throughput", None),
    ):
        speed, measures = ours(model, jobs)
        beside, estimates = "", f"{measure} {measures[measure]:.3f}"
        if peer:
            slower, value = peer()
            beside, estimates = f"{slower:>9,.0f}{speed / slower:>7.0f}", f"{estimates} and {value:.3f}"
        print(f"{name:<28}{speed:>12,.0f}{beside:<16}  {estimates}", flush=True)


if __name__ == "__main__":
    main()
