"""[tune]: what the tuner may move, what it minimises and what it must respect."""

import dataclasses
import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from ofcjax.config.section import NonNegative, Positive, Section, Whole, dotted

Method = Literal["auto", "sqp", "adam"]

_MOST = 100_000  # of steps, and of members to train or confirm on


@dataclasses.dataclass(frozen=True)
class Schedule:
    """`batch` is the number of members in one batch of gradients: by default 16, or fewer where they cost more."""

    steps: int = 120
    batch: int | None = None
    learning_rate: float = 0.2  # about the largest change of a gain's logarithm in the first step
    check_every: int = 10
    seed: int = 0
    method: Method = "auto"
    starts: int | None = None


def _limit(value: Any) -> Any:
    if value in ("start", "none") or (type(value) in (int, float) and 0 <= value < math.inf):
        return value
    raise ValueError('must be a number that is not negative, "start" (as under the starting gains) or "none"')


def _ascending(pair: list[float]) -> list[float]:
    if pair[0] > pair[1]:
        raise ValueError("must give the least value first, and then the greatest")
    return pair


Limit = Annotated[float | Literal["start", "none"], PlainValidator(_limit)]
Range = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_ascending)]
Share = Annotated[float, Field(gt=0, le=1)]
Delay = Annotated[float, Field(ge=0, le=1000)]
Count = Annotated[Whole, Field(ge=1, le=_MOST)]


class WeightsSection(Section):
    dip_hz: NonNegative = 1.0
    """The weight of the frequency dip. Only the proportions of the weights matter."""
    settling_s: NonNegative = 1.0
    """The weight of the frequency's settling time."""
    dispatch_settling_s: NonNegative = 0.0
    """The weight of the dispatch's settling time."""
    ramp_mw_per_s: NonNegative = 0.0
    """The weight of the steepest ramp."""
    limit_excess_mw: NonNegative = 0.0
    """The weight of the excess over a unit's limits."""
    rms_hz: NonNegative = 0.0
    """The weight of the root-mean-square frequency error."""
    mileage_mw: NonNegative = 0.0
    """The weight of the distance that the units' powers travel."""
    flow_excess_mw: NonNegative = 0.0
    """The weight of the excess over a limit on a flow."""
    rocof_hz_per_s: NonNegative = 0.0
    """The weight of the rate of change of frequency."""
    local_rocof_hz_per_s: NonNegative = 0.0
    """The weight of that rate at the worst machine."""
    final_deviation_hz: NonNegative = 0.0
    """The weight of the deviation at the end of the run."""
    shed_mw: NonNegative = 0.0
    """The weight of the load shed. It has a slope only with `relays.share`."""
    shedding_nearness: NonNegative = 0.0
    """The weight of how near the frequency comes to the first stage of shedding."""
    local_dip_hz: NonNegative = 0.0
    """The weight of how far `local_nadir_hz` is below the nominal frequency."""
    voltage_sag_pu: NonNegative = 0.0
    """The weight of how far `lowest_voltage_pu` is below 1."""
    swing_ratio: NonNegative = 0.0
    """The weight of the late swings over the earlier ones."""

    @model_validator(mode="after")
    def _something_to_minimise(self) -> Self:
        if not any(dict(self).values()):
            raise ValueError("are all 0, which leaves nothing to minimise")
        return self


class TuneLimitsSection(Section):
    dip_hz: Limit = "none"
    """The limit on the frequency dip. In this key and the next ones, `"start"` means the value under the starting
    gains."""
    settling_s: Limit = "none"
    """The limit on the frequency's settling time."""
    dispatch_settling_s: Limit = "start"
    """The limit on the dispatch's settling time."""
    ramp_mw_per_s: Limit = "start"
    """The limit on the steepest ramp."""
    limit_excess_mw: Limit = "none"
    """The limit on the excess over a unit's limits."""
    rms_hz: Limit = "none"
    """The limit on the root-mean-square frequency error."""
    mileage_mw: Limit = "none"
    """The limit on the distance that the units' powers travel."""
    flow_excess_mw: Limit = "none"
    """The limit on the excess over a limit on a flow."""
    rocof_hz_per_s: Limit = "none"
    """The limit on the rate of change of frequency."""
    local_rocof_hz_per_s: Limit = "none"
    """The limit on that rate at the worst machine."""
    final_deviation_hz: Limit = "none"
    """The limit on the deviation at the end of the run."""
    shed_mw: Limit = "none"
    """The limit on the load shed."""
    shedding_nearness: Limit = "none"
    """The limit on how near the frequency comes to the first stage of shedding, which it reaches at 1."""
    local_dip_hz: Limit = "none"
    """The limit on how far `local_nadir_hz` is below the nominal frequency."""
    voltage_sag_pu: Limit = "none"
    """The limit on how far `lowest_voltage_pu` is below 1."""
    swing_ratio: Limit = "none"
    """The limit on the late swings over the earlier ones."""
    tail: Share = 1.0
    """Those limits hold for the mean over this worst share of the members. A very small share limits the worst
    member."""
    min_damping_ratio: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The least damping ratio of any mode about the start."""
    min_decay_per_s: NonNegative = 0.0
    """The least rate of decay of the slowest mode about the start."""
    min_delay_margin_s: Delay | None = None
    """The least delay margin about the start; 0 turns this limit off. By default it is the larger of 0.2 s and 1.5
    times `delay_s`, but no more than the starting gains have."""
    stable_after_outages: bool = True
    """Whether the loop must stay stable after each loss of one link or one controlled unit that the starting gains
    survive."""
    survive_outages: bool = True
    """Whether each single outage of a generator or a branch that the starting gains ride through must, in a simulation,
    still run to the end and meet the criteria that it met."""


class TuneSection(Section):
    parameters: Annotated[list[str], Field(min_length=1)] | None = None
    """The names of the gains, and of the devices' parameters, that move. Each unit or link gets its own value. By
    default they are the controller's usual gains."""
    tail: Share = 1.0
    """The objective averages each figure over this worst share of the members. 1 gives the plain mean."""
    weights: WeightsSection = Field(default_factory=WeightsSection)
    """What to minimise."""
    limits: TuneLimitsSection = Field(default_factory=TuneLimitsSection)
    """What the result must respect."""
    bounds: Annotated[dict[str, Range], BeforeValidator(dotted)] = Field(default_factory=dict)
    """The least and the greatest value of a parameter, by its name. By default a gain may move by a factor of 100, and
    a device's parameter by a factor of 4. Positive gains stay positive, and `tau` stays under 4/l."""
    sweep_ramp_mw_per_s: Annotated[list[Positive], Field(max_length=50)] = Field(default_factory=list)
    """Other limits on the ramp, under each of which to tune again."""
    sweep_delay_margin_s: Annotated[list[Delay], Field(max_length=50)] = Field(default_factory=list)
    """Other limits on the delay margin, under each of which to tune again."""
    training_members: Count = 256
    """The most members to train on."""
    unseen_members: Count = 128
    """The most members to keep out of the training, for the confirmation. At most half are kept out."""
    method: Method = Schedule.method
    """The optimiser. `"auto"` takes Adam for a neural network, for more than 200 gains, or for more than 16 members of
    which a quarter or more have outages, moving load, relays or a grid of their own. Otherwise it takes SQP."""
    steps: Count = Schedule.steps
    """The most steps to take from one start. SQP stops sooner once it has converged."""
    starts: Annotated[Whole, Field(ge=1, le=100)] | None = None
    """The starts from which SQP searches: the study's gains, and then others. By default there are 4 for load steps on
    up to 100 buses with the built-in machines, and otherwise 1."""
    batch: Annotated[Whole, Field(ge=1, le=4096)] | None = None
    """The members in one batch of gradients. By default it is 16 for load steps on a grid of up to 100 buses, and
    otherwise 8."""
    learning_rate: Annotated[float, Field(gt=0, le=2)] = Schedule.learning_rate
    """About the largest change of a gain's logarithm in the first step."""
    check_every: Count = Schedule.check_every
    """The steps from one check on all the training members to the next. SQP takes up to 10 even if this is less."""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = Schedule.seed
    """The seed for the split of the members and for the batches."""

    @property
    def schedule(self) -> Schedule:
        return Schedule(
            self.steps, self.batch, self.learning_rate, self.check_every, self.seed, self.method, self.starts
        )
