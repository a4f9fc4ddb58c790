"""The cycles of a training run. Each restarts Adam under a cosine learning rate."""

from typing import NamedTuple


class Cycle(NamedTuple):
    iterations: int
    batch: int
    rate: float  # as a fraction of the learning rate
    terminal_weight: float = 1.0
    noise: float = 1.0  # multiplies Δw
    clip: float = 30.0  # times the typical gradient norm. A tight clip would hide the rare paths that fail.
    variance: float = 1.0  # multiplies λ, which steadies the search but biases its end
    tail_share: float = 1.0  # of CVaR, against the mean
    steepest: float = 1e3  # in costs for each spread of the state: see `FBSDE.tempered`
    watched: bool = True  # the learning rate backs off if the loss rises
    may_end: bool = False  # training stops here if the cycle gained nothing


def _closing(*cycles: tuple[int, int, float], variance: float = 0.1) -> list[Cycle]:
    return [Cycle(*cycle, variance=variance, may_end=True) for cycle in cycles]


# Under the full terminal cost a cold start first learns to arrive at the last moment, and sliding that motion
# earlier takes thousands of iterations. So it begins with a small share of it, under noise that blurs the valleys.
OPENING = [
    Cycle(200, 64, 1.0, 0.003, 1.5, tail_share=0, steepest=10),
    Cycle(250, 64, 1.0, 0.05, 1.5, tail_share=0, steepest=10),
    Cycle(300, 128, 0.5, 1.0, 1.2, tail_share=0, steepest=30),
]
LESSONS = [Cycle(500, 64, 1.0, variance=0, watched=False), Cycle(5000, 128, 0.7, variance=0, watched=False)]

ROUTES = {
    # From a plan that already explains the paths.
    "polish": _closing((200, 128, 0.5), (500, 128, 0.8), (800, 256, 0.5), (1500, 512, 0.25), (1500, 1024, 0.1)),
    # From the grid's lessons: gently, as a gradient can wear down the borders that they set.
    "taught": _closing((300, 1024, 0.02), (800, 1024, 0.08), (1200, 1024, 0.05)),
    # From a cold start, or from a plan that the noise overwhelms.
    "search": [
        *OPENING,
        Cycle(800, 256, 0.5, noise=1.1, tail_share=0.3),
        Cycle(1200, 512, 0.35, variance=0.3),
        *_closing((1200, 1024, 0.2), (1200, 1024, 0.1), (1200, 2048, 0.05)),
    ],
    "paper": [
        *(
            Cycle(*cycle, clip=4.0, steepest=float("inf"))
            for cycle in ((150, 64, 1.0), (250, 64, 1.0), (200, 64, 0.5), (800, 128, 0.5))
        ),
        *(
            Cycle(*cycle, clip=4.0, steepest=float("inf"), may_end=True)
            for cycle in ((1200, 128, 0.35), (1200, 256, 0.25), (1500, 512, 0.15))
        ),
    ],
}


def remaining(route: str, cycles_done: int, iterations: int | None) -> list[Cycle]:
    """The cycles to come. Given `iterations`, they add up to exactly that and end on the true problem."""
    cycles = ROUTES[route][min(cycles_done, len(ROUTES[route]) - 1) :]
    if iterations is None:
        return cycles
    fitted = []
    while len(cycles) > 1 and iterations >= 2 * cycles[0].iterations:
        fitted.append(cycles.pop(0))
        iterations -= fitted[-1].iterations
    return [*fitted, cycles[0]._replace(iterations=iterations, terminal_weight=1.0, noise=1.0, tail_share=1.0)]
