"""The evidence that each claim in one row of a study needs."""

import io
import math
import tempfile
from pathlib import Path

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.tolerances import TOLERANCE
from pyomo_miso.baselines.dirty_paper import dirty_paper_capacity_of
from pyomo_miso.certificate.misocheck.verdict import Rejected, Verdict, need
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.judge import Values
from pyomo_miso.reading.linear import is_semidefinite
from pyomo_miso.reading.rewritings.isotropy import Isotropy
from pyomo_miso.reading.stating import stated_program
from pyomo_miso.reading.symbols import Gain
from pyomo_miso.scenarios.judge import can_judge
from pyomo_miso.search.gaps import DEFAULT_GAP, Gap
from pyomo_miso.solving.objective_size import objective_size
from pyomo_miso.solving.verifying import verify
from pyomo_miso.sweeps.checks import check_baselines
from pyomo_miso.sweeps.identity import method_of
from pyomo_miso.sweeps.instance import Instance
from pyomo_miso.sweeps.job import CAPACITY, NO_SURFACE, SOLVERS
from pyomo_miso.sweeps.store import SolveRecord, from_blob
from pyomo_miso.sweeps.tasks import COUNTED, HIGH_RANK, Finding

RERUN_ADVICE = "run the sweep again with --certificates (certificates=True)"
_SAME_VALUE = 1e-6
"""A stored value may differ by this part from the one that is computed again."""
_SAME_COMBINERS = 1e-4
"""The same for a user's combiners, which lose more digits at a high SNR."""
_GAP_FRACTION = 0.01
"""A solver's value may also differ by this part of its gap, as it may when it is first judged."""
_ZERO_FRACTION = 1e-3
"""A value of zero counts as this part of the range of the objective."""
_STATUSES = {
    "misobb": ("optimal", "infeasible", "unfinished"),
    "pricing": ("feasible", "unfinished"),
    CAPACITY: ("capacity",),
}
_PRECODER_STATUSES = ("feasible", "infeasible")
_FAILURE_STATUSES = ("timeout", "failed")


def check_row(
    row: SolveRecord, certificate: bytes | None, instance: Instance, source: str
) -> Verdict | None:
    """Raise Rejected unless all that a row claims is true of its instance.

    Args:
        row: The solve.
        certificate: The one that is stored with it.
        instance: The study's problem for the row's case, sample and power.
        source: What the study says that the row's method is.

    Returns:
        The verdict on the certificate, if the row has a bound.
    """
    method = method_of(source)
    numbers = [number for number in (row.value, row.bound) if number is not None]
    is_numeric = [isinstance(own, int | float) for own in (*numbers, row.seconds or 0)]
    need([*is_numeric, isinstance(row.nodes or 0, int)], "it has text for a number")
    need(isinstance(row.message, str), "its message is no text")
    if method in (CAPACITY, NO_SURFACE):
        check_baselines(instance.stated, instance.recipe.kind, {method})
    need(not numbers or row.sense == instance.sense, "it has the wrong sense of the objective")
    proof = None
    if row.bound is not None or row.status == "optimal":
        proof = _proof_of_bound(row, certificate, instance)
        need(method == "misobb", "it has a bound, but is no solve of misobb")
    need(row.status != "capacity" or method == CAPACITY, "it is marked as a capacity, but is none")
    statuses = (*_STATUSES.get(method, _PRECODER_STATUSES), *_FAILURE_STATUSES)
    need(row.status in statuses, f"its method cannot have the status {row.status!r}")
    need(row.value is not None or row.status not in COUNTED, "it has no value")
    for name, blob in (("phases", row.phases), ("combiners", row.combiners)):
        need(blob is None or row.beamformers is not None, f"it has {name}, but no beamformers")
    need(row.combiners is None or HIGH_RANK not in row.message, "precoders cannot fall short")
    if method in SOLVERS:
        _check_status(row)
        _check_solvers_point(row, instance, proof, certificate)
        if proof and row.status == "optimal":
            _check_against_own_proof(row, proof, instance)
    elif method == CAPACITY:
        _check_capacity(row, instance)
    else:
        _check_precoder(row, instance.without_surface() if method == NO_SURFACE else instance)
    return proof


def _proof_of_bound(row: SolveRecord, certificate: bytes | None, instance: Instance) -> Verdict:
    need(
        certificate is not None,
        f"it has no certificate; {RERUN_ADVICE} and --retry, and without limits",
    )
    assert certificate is not None
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "proof.npz")
        file.write_bytes(certificate)
        verdict = verify(file, against=instance.model)
    need(verdict.holds, verdict.message.replace(str(file), "its proof").removesuffix("."))
    need(
        row.bound is not None and row.sense * row.bound >= row.sense * verdict.bound,
        f"its bound is {row.bound}, but its certificate proves only {verdict.bound}",
    )
    return verdict


def _check_status(row: SolveRecord) -> None:
    """Raise Rejected unless a solver's status fits its value, its proved bound and its message."""
    if row.status == "infeasible":
        need(row.value is None, "it is marked as infeasible, but has a value")
        is_proved = row.bound is not None and row.sense * row.bound == -math.inf
        need(is_proved, "it is marked as infeasible, but no certificate proves that")
    ending = row.message.partition(HIGH_RANK)[0]
    if row.status in COUNTED:
        need(not ending, f"it is marked as {row.status}, but has ended with {ending!r}")
    else:
        need(not row.message.startswith(HIGH_RANK), "its labels would show it as finished")
    need(row.status != "failed" or row.value is None, "it is marked as failed, but has a value")


def _check_solvers_point(
    row: SolveRecord, instance: Instance, proof: Verdict | None, certificate: bytes | None
) -> None:
    if row.value is None:
        need(row.beamformers is None, "it has beamformers, but no value")
        return
    if row.status == "optimal":
        assert row.bound is not None
        need(
            math.isfinite(row.bound - row.value), "it is marked as optimal, but its gap is infinite"
        )
    if row.beamformers is not None:
        judged = _judged(row, instance)
        try:
            need(judged.status == "feasible", f"its point is infeasible: it {judged.message}")
            _need_same(row.value, judged.value, _slack(row, judged.value, proof, instance))
            return
        except Rejected:
            if HIGH_RANK in row.message and _may_have_high_rank(instance, proof, certificate):
                need(from_blob(row.beamformers).any(), "it has high ranks, but no beam at all")
                _check_power_limits(instance)
            elif not _has_better_completion(row.value, judged, instance):
                raise
    # A solution that is more than single beams can only be confirmed by its certificate.
    proved = proof.value if proof else math.nan
    need(math.isfinite(proved), "neither single beams nor a certificate confirm its value")
    _need_same(row.value, proved, _slack(row, proved, proof, instance))


def _slack(
    row: SolveRecord, value: float | None, proof: Verdict | None, instance: Instance
) -> float:
    """Return how far rounding may take an optimum's stored value from the `value` of a point.

    Whoever edits a file can widen the gap. So the objective's own size limits the slack too.
    """
    if row.status != "optimal" or proof is None or row.value is None or value in (None, row.value):
        return 0.0
    assert value is not None
    of_gap = _GAP_FRACTION * min(abs(proof.bound - row.value), DEFAULT_GAP)
    return min(of_gap, DEFAULT_GAP * _size_of_objective(value, instance))


def _size_of_objective(value: float, instance: Instance) -> float:
    """Return the size of a value, or of its terms at the model's present point if they cancel.

    A value that is as good as zero has no size, and takes a small part of the objective's range.
    """
    program = stated_program(instance.model)
    magnitude = objective_size(program, program.present())
    size = max(abs(value), magnitude.terms)
    if magnitude.is_zero:
        extent = extent_of(program).of(program.objective)
        ends = [abs(end) for end in (extent.lower, extent.upper) if math.isfinite(end)]
        size = max(size, _ZERO_FRACTION * max(ends, default=0.0))
    return size


def _check_against_own_proof(row: SolveRecord, proof: Verdict, instance: Instance) -> None:
    """An optimum is at least as good as the solution in its certificate."""
    assert row.value is not None
    shortfall = row.sense * (proof.value - row.value) - _SAME_VALUE * abs(proof.value)
    if math.isfinite(proof.value) and shortfall > 0:
        need(
            shortfall <= _slack(row, proof.value, proof, instance),
            f"it is marked as optimal at {row.value:.9g}, but its certificate has a point of "
            f"{proof.value:.9g}",
        )


def check_not_beaten(
    optimum: SolveRecord, rival: SolveRecord, asked: Gap, instance: Instance
) -> None:
    """Raise Rejected if a confirmed solve beats a confirmed optimum by more than its gap allows."""
    assert optimum.value is not None and rival.value is not None
    if optimum.beamformers is not None:
        _judged(optimum, instance)
    size = min(_size_of_objective(optimum.value, instance), 1.0)
    allowed = max(asked.aim(optimum.value), DEFAULT_GAP * max(abs(optimum.value), size))
    need(
        optimum.sense * (rival.value - optimum.value) <= (1 + _GAP_FRACTION) * allowed,
        f"it is marked as optimal at {optimum.value:.9g}, but {rival.method} has {rival.value:.9g}",
    )


def _has_better_completion(value: float, judged: Finding, instance: Instance) -> bool:
    """Return whether beams beat a solver's value, as its other variables were not at their best."""
    has_others = instance.recipe.has_common_beam or instance.recipe.function is not None
    gain = math.nan if judged.value is None else judged.sense * (judged.value - value)
    return has_others and judged.status == "feasible" and gain > 0


def _may_have_high_rank(
    instance: Instance, proof: Verdict | None, certificate: bytes | None
) -> bool:
    """A solution has the ranks of its certificate's, unless a user's model has spare power."""
    if proof is None or instance.has_phases:
        return False
    if instance.recipe.function is not None and Isotropy.name in proof.rewritings:
        return True
    with np.load(io.BytesIO(certificate or b""), allow_pickle=False) as arrays:
        factors = arrays["beams"]  # [covariance, antenna, column]
    if factors.ndim != 3:  # the designed form, in which only a user's model can have covariances
        return instance.recipe.function is not None
    return any(np.linalg.matrix_rank(factor) > 1 for factor in factors)


def _check_power_limits(instance: Instance) -> None:
    """Raise Rejected if the beams in the model cannot be a part of any feasible covariances.

    The strongest beam of a covariance may miss a floor. But it gives no receiver and no antenna
    more power than the whole covariance does.
    """
    program = stated_program(instance.model)
    powers = [Affine(linear={Gain(matrix, None): 1.0}) for matrix in program.matrices]
    parts = [Affine(linear=row.body.linear) for row in program.rows if row.body.linear]
    powers += filter(is_semidefinite, [*parts, *(-part for part in parts)])
    values = Values(program, program.present(), powers)
    for power in powers:
        spent, size = values.of(power)
        most = extent_of(program).of(power).upper
        need(
            spent <= most + TOLERANCE * size,
            f"its beamformers give a power of {spent:.6g} where the limit is {most:.6g}",
        )


def _check_capacity(row: SolveRecord, instance: Instance) -> None:
    need(row.beamformers is None, "a capacity has no beamformers")
    need(not row.message.startswith(HIGH_RANK), "a capacity has no ranks")
    if row.status != "capacity":
        need(row.value is None, f"it is marked as {row.status}, but has a value")
        return
    assert instance.stated is not None
    _need_same(row.value, dirty_paper_capacity_of(instance.stated))


def _check_precoder(row: SolveRecord, instance: Instance) -> None:
    """A precoder's status and value are what its beams get when they are judged again."""
    need(not row.message.startswith(HIGH_RANK), "a precoder's beams have no ranks")
    if row.status in _FAILURE_STATUSES and row.beamformers is None and row.value is None:
        return
    need(row.beamformers is not None, "it has no beamformers; run the sweep with --retry")
    try:
        _check_score(row, instance)
    except Rejected:
        if not (instance.stated and can_judge(instance.stated)):
            raise
        # The sweep has judged them as arrays, where a rate near zero rounds in another way.
        instance.prefers_arrays = True
        _check_score(row, instance)


def _check_score(row: SolveRecord, instance: Instance) -> None:
    judged = _judged(row, instance)
    if row.status == "feasible":
        need(judged.status == "feasible", f"its point is infeasible: it {judged.message}")
    need(judged.status == row.status, f"it is marked as {row.status}, but is not")
    if row.value is not None:
        _need_same(row.value, judged.value)


def _judged(row: SolveRecord, instance: Instance) -> Finding:
    """Return what a row's beams and phases achieve. They are left in the instance's model."""
    assert row.beamformers is not None
    beams = from_blob(row.beamformers)
    phases = None if row.phases is None else from_blob(row.phases)
    judged = instance.judge(beams, phases=phases)
    need(
        (row.combiners is None) == (judged.combiners is None), "its combiners are missing or spare"
    )
    if row.combiners is not None:
        _check_combiners(beams, from_blob(row.combiners), judged)
    for name, stored, own in (
        ("beams", beams, judged.beamformers if row.combiners is None else None),
        ("phases", phases, judged.phases),
    ):
        if stored is not None and own is not None:  # labels show them as they are stored
            need(stored.shape == own.shape, f"its {name} have the shape {stored.shape}")
    return judged


def _check_combiners(precoders: Array, combiners: Array, judged: Finding) -> None:
    """Raise Rejected unless they are the judged ones, up to a unitary mix of a user's streams."""
    V, U = judged.beamformers, judged.combiners
    assert V is not None and U is not None
    shapes = [(*own.shape[:-1], precoders.shape[-1]) for own in (V, U)]
    need([precoders.shape, combiners.shape] == shapes, "its precoders or combiners are misshapen")
    for stored, own in ((precoders, V), (combiners, U)):
        wanted = U @ adjoint(own)  # it is NaN where the user's own model tells no receiver
        slack = _SAME_COMBINERS * abs(np.nan_to_num(wanted)).max()
        is_same = np.allclose(combiners @ adjoint(stored), wanted, 0, slack, equal_nan=True)
        need(is_same, "its combiners are not those of its precoders")


def _need_same(stored: float | None, value: float | None, slack: float = 0.0) -> None:
    stored, value = (math.nan if number is None else number for number in (stored, value))
    is_same = stored == value or abs(stored - value) <= _SAME_VALUE * abs(value) + slack < math.inf
    need(is_same, f"its value is stored as {stored:.9g}, but is {value:.9g}")
