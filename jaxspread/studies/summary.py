"""The figures of the reports. They are dictionaries, which saved files hold as JSON."""

from typing import NotRequired, TypedDict


class WallFigures(TypedDict):
    """A `DomainWall`, with the error of each of its numbers."""

    excess: list[float]
    width: int
    tol: float
    resolved: bool
    mean_depth: float
    delta: list[float]
    mean_delta: float
    norm: float
    excess_error: list[float]
    mean_depth_error: float
    delta_error: list[float]
    mean_delta_error: float


class FrontFigures(TypedDict):
    """The infinite chain. v_B and D have an entry for each of ``orders``."""

    orders: list[int]
    butterfly_velocity: list[float]
    diffusion_constant: list[float]
    butterfly_velocity_error: float
    diffusion_constant_error: float
    velocity_gradient: dict[str, float]
    velocity_gradient_error: dict[str, float]
    relaxation_time: float | None
    wall: WallFigures | None
    velocity_sampling_error: NotRequired[float]


class MeasuredWall(TypedDict):
    """The profile behind the end, and the speed of that end, in one exact run."""

    method: str
    sites: int
    steps: int
    excess: list[float]
    velocity: float
    velocity_error: float


class Relaxation(TypedDict):
    """The fitted decay towards the gates' form, and if they have one, its limit and its bound."""

    factor: float
    time: float
    layers: int
    factor_error: float
    decay_time: NotRequired[float]
    bound_factor: NotRequired[float]
    bound_held: NotRequired[list[bool]]


class FarRun(TypedDict):
    """The figures of the long run. Each ``error`` covers truncation and the finite time."""

    sites: int
    steps: int
    bond: int
    distance: int
    otoc_error: float
    forms: dict[str, float]
    velocity: float
    velocity_error: float
    diffusion: float
    diffusion_error: float
    excess: list[float]
    excess_error: list[float]


class Summary(TypedDict):
    """All the figures of a `Validation`. ``form`` says in words which form the weights take."""

    gates: str
    sites: int
    steps: int
    dtype: str
    kernel: str
    form: str
    relaxation: Relaxation
    front: FrontFigures | None
    otoc_order: int
    otoc_error: dict[str, float]
    dense_wall: MeasuredWall
    long_run: MeasuredWall | None
    far_run: FarRun | None
    warnings: list[str]
