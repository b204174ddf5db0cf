"""A study's certificates, and changes to its file that `verify` must notice."""

import io
import shutil
import sqlite3
from contextlib import closing
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from pyomo_miso.sweeps.tasks import HIGH_RANK
from tests.support import DATA, study_fuzzing
from tests.support.reference import rayleigh

H = rayleigh(0, 2, 2, 2)
sweep = partial(miso.sweep, progress=False, workers=0, options={"backend": "native"})
FIRST = "sample = 0 AND power_db = 0"


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "s.db"
    return sweep(H, [0, 10], ["misobb", "zf", "dpc"], store=path, certificates=True, noise=0.5)


def test_a_whole_study_holds_and_is_about_its_channels(honest, tmp_path, capsys):
    np.save(tmp_path / "H.npy", H)
    np.save(tmp_path / "other.npy", H.conj())
    assert main(["verify", str(honest.path)]) == 0
    assert "4 bounds are proved, and 12 values are confirmed" in capsys.readouterr().out
    against = ["verify", str(honest.path), "--axes", "sample,user,antenna", "--against"]
    assert main([*against, str(tmp_path / "H.npy")]) == 0
    assert main([*against, str(tmp_path / "other.npy")]) == 1
    assert main([*against, str(tmp_path / "H.npy"), "--noise", "2"]) == 2
    assert "SweepResults" in miso.verify(honest.path).message


def other(column, table="solves", method="AND method = 'misobb'"):
    return f"{column} = (SELECT {column} FROM {table} WHERE sample = 1 {method})"


@pytest.mark.slow_except(every=3)
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (f"solves SET bound = bound - 1e-9 WHERE {FIRST}", "proves only"),
        (f"solves SET value = value + 1e-4 WHERE {FIRST} AND method = 'misobb'", "stored as"),
        (f"solves SET value = value - 1e-4 WHERE {FIRST} AND method = 'zf'", "stored as"),
        (f"solves SET value = value - 1e-4 WHERE {FIRST} AND method = 'dpc'", "stored as"),
        (f"solves SET status = 'optimal' WHERE {FIRST} AND method = 'zf'", "no certificate"),
        (f"solves SET status = 'capacity' WHERE {FIRST} AND method = 'zf'", "is none"),
        (f"solves SET sense = -1, bound = 0 WHERE {FIRST} AND method = 'misobb'", "sense"),
        (f"solves SET certificate = NULL WHERE {FIRST}", "no certificate"),
        (f"solves SET certificate = x'00' WHERE {FIRST}", "cannot be read"),
        (f"solves SET beamformers = x'00' WHERE {FIRST}", "on sample 0"),
        (f"solves SET {other('certificate')} WHERE {FIRST}", "another problem"),
        (f"samples SET {other('channel', 'samples', '')}", "another problem"),
        ("sweep SET inputs = replace(inputs, '0.5', '0.4')", "another problem"),
        ("sweep SET inputs = replace(inputs, 'bit/s', 'nat/s')", "its objective is not"),
        ("sweep SET inputs = json_set(inputs, '$.samples', 1)", "leave it out"),
        (f"solves SET status = 'infeasible' WHERE {FIRST} AND method = 'misobb'", "has a value"),
        (f"solves SET status = 'infeasible' WHERE {FIRST} AND method = 'zf'", "but is not"),
        ("solves SET value = value / 2, beamformers = NULL WHERE method = 'misobb'", "stored as"),
        ("solves SET power_db = 5 WHERE power_db = 10", "another problem"),
        (f"solves SET status = 'best' WHERE {FIRST} AND method = 'zf'", "cannot have the status"),
        (f"solves SET status = 'timeout' WHERE {FIRST} AND method = 'zf'", "but is not"),
        (f"solves SET message = '{HIGH_RANK}' WHERE {FIRST} AND method = 'zf'", "no ranks"),
        (f"solves SET value = 'many' WHERE {FIRST} AND method = 'zf'", "text for a number"),
        (f"solves SET sense = -1 WHERE {FIRST} AND method = 'zf'", "sense"),
        (f"solves SET phases = beamformers WHERE {FIRST} AND method = 'zf'", "no surface"),
        (f"solves SET {other('beamformers')} WHERE {FIRST} AND method = 'dpc'", "no beamformers"),
        (f"solves SET sample = 7 WHERE {FIRST} AND method = 'zf'", "is not stored"),
        (f"solves SET method = 'new' WHERE {FIRST} AND method = 'zf'", "leave it out"),
        ("sweep SET inputs = json_set(inputs, '$.power_unit', 'mW')", "neither in dB"),
        ("sweep SET inputs = json_set(inputs, '$.powers[2]', 10)", "a power twice"),
        ("sweep SET inputs = json_set(inputs, '$.methods.zf', 'no_surface')", "is for a surface"),
        ("sweep SET inputs = json_remove(inputs, '$.over')", "over"),
    ],
)
def test_a_changed_file_is_rejected(change, words, honest, tmp_path):
    path = shutil.copy(honest.path, tmp_path)
    with closing(sqlite3.connect(path)) as file, file:
        file.execute(f"UPDATE {change}")
    verdict = miso.SweepResults(path).verify()
    assert not verdict and words in verdict.message


def edited(name, folder, *statements, **values):
    """Return one of the fuzzing's true studies after some statements, and the verdict on it."""
    path = folder / f"{name}.db"
    path.write_bytes(study_fuzzing.true_studies()[name])
    with closing(sqlite3.connect(path)) as file, file:
        for statement in statements:
            file.execute(statement, values)
    study = miso.SweepResults(path)
    return study, study.verify(model=study_fuzzing.STUDIES[name].get("model"))


def as_npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.slow_except(every=2)
@pytest.mark.parametrize("name", study_fuzzing.STUDIES)
def test_a_true_study_holds_and_shows_the_independent_answers(name, tmp_path):
    study, verdict = edited(name, tmp_path)
    assert verdict, verdict.message
    study_fuzzing.check_study(study, verdict)


@pytest.mark.slow
def test_no_random_edit_gets_a_false_verdict():
    verdicts = {tag for seed in range(20) for tag in study_fuzzing.study_trial(seed)}
    assert verdicts == {"rejected", "accepted, and true"}


NOTHING = "value = NULL, bound = NULL, beamformers = NULL, certificate = NULL, message = ''"
WITHOUT_KEY = ["ALTER TABLE solves RENAME TO old", "CREATE TABLE solves AS SELECT * FROM old"]


@pytest.mark.parametrize(
    ("name", "statements", "words"),
    [
        *(
            ("floors", [f"UPDATE solves SET {change} WHERE method = '{method}'"], words)
            for method, change, words in [
                ("misobb", f"status = 'infeasible', {NOTHING}", "no certificate proves"),
                ("misobb", "status = 'infeasible', value = NULL", "no certificate proves"),
                ("zf", f"status = 'infeasible', {NOTHING}", "no beamformers"),
                ("mf", "value = value + 0.01", "stored as"),
                ("mf", "status = 'feasible'", "its point is infeasible"),
            ]
        ),
        ("open", ["UPDATE solves SET status = 'optimal'"], "has ended with 'node limit"),
        ("noise", [*WITHOUT_KEY, "INSERT INTO solves SELECT * FROM old"], "stored twice"),
        ("noise", [WITHOUT_KEY[0], "CREATE VIEW solves AS SELECT * FROM old"], "is a view"),
        ("noise", ["UPDATE sweep SET inputs = json_set(inputs, '$.model.noise', 9)"], "both as"),
        ("surface", ["UPDATE solves SET beamformers = NULL WHERE bound"], "has phases, but"),
    ],
)
def test_each_claim_needs_its_own_evidence(name, statements, words, tmp_path):
    _, verdict = edited(name, tmp_path, *statements)
    assert not verdict and words in verdict.message


@pytest.mark.slow
@pytest.mark.parametrize("axis", ["users", "antennas", "elements"])
def test_the_results_of_one_size_do_not_pass_for_another(axis, tmp_path):
    surface = {"cascade": study_fuzzing.CASCADE, "phase_levels": 2}
    study = sweep(H[:1], 0, store=tmp_path / "s", certificates=True, over={axis: [2]}, **surface)
    assert study.verify()
    with closing(sqlite3.connect(study.path)) as file, file:
        file.execute(f"UPDATE sweep SET inputs = json_set(inputs, '$.over[0].{axis}', 1)")
        for table in ("solves", "samples"):
            file.execute(f"UPDATE {table} SET axes = replace(axes, '2', '1')")
    verdict = study.verify()
    assert not verdict and f"its channel has 2 {axis}" in verdict.message


def test_a_proof_for_the_direct_channel_bounds_nothing_beside_a_surface(tmp_path):
    direct, _ = edited("noise", tmp_path)
    with closing(sqlite3.connect(direct.path)) as file:
        query = "SELECT bound, certificate FROM solves WHERE bound ORDER BY axes"
        bound, proof = file.execute(query).fetchone()
    change = "UPDATE solves SET bound = :bound, certificate = :proof WHERE method = 'no_surface'"
    _, verdict = edited("surface", tmp_path, change, bound=bound, proof=proof)
    assert not verdict and "no_surface on sample 0" in verdict.message


@pytest.mark.parametrize(
    ("name", "factor", "words"),
    [
        ("multicast", 1.5, "where the limit is"),
        ("open", 1.5, "breaks power"),
        ("open", 0.5, "stored as"),
    ],
)
def test_a_message_about_ranks_excuses_only_what_ranks_explain(name, factor, words, tmp_path):
    beams = edited(name, tmp_path)[0].export()["beamformers"][0, 0]
    change = f"UPDATE solves SET beamformers = :beams, message = message || '{HIGH_RANK}'"
    _, verdict = edited(name, tmp_path, change, beams=as_npy(factor * beams))
    assert not verdict and words in verdict.message


def test_open_solves_with_rate_splitting_hold_whatever_their_ranks_and_common_rates(tmp_path):
    channels = np.array([study_fuzzing.SIX[0], rayleigh(7, 3, 6, 2)[0]])
    given = {"rate_splitting": True, "alpha": np.inf, "options": {"node_limit": 3}}
    verdict = sweep(channels, 10, store=tmp_path / "s", certificates=True, **given).verify()
    assert verdict, verdict.message


def test_beams_have_the_shape_that_labels_give_them(tmp_path):
    beams = edited("noise", tmp_path)[0].export(at={"noise": 1})["beamformers"][0]
    change = "UPDATE solves SET beamformers = :beams WHERE bound AND axes LIKE '%1%'"
    _, verdict = edited("noise", tmp_path, change, beams=as_npy(beams))
    assert not verdict and "have the shape (1, 2, 2)" in verdict.message


@pytest.mark.parametrize(
    ("name", "statements", "words"),
    [
        ("noise", [], "which method made which beams are not checked"),
        ("noise", ["DELETE FROM solves WHERE method = 'zf'"], "2 solves have failed, were stopped"),
        ("open", ["UPDATE solves SET status = 'optimal', message = ''"], "over 0.1% of their"),
        ("surface", [], "'no_surface' are those without the surface"),
        ("multicast", [], "In 1 solves of high rank"),
    ],
)
def test_the_verdict_names_what_has_no_evidence(name, statements, words, tmp_path):
    _, verdict = edited(name, tmp_path, *statements)
    assert verdict and words in verdict.message


def test_the_verdict_names_cases_whose_channels_differ(tmp_path):
    call = partial(sweep, powers_db=0, store=tmp_path / "s", certificates=True)
    assert "other channels" not in call(H[:1], over={"noise": [1, 2]}).verify().message
    assert "1 samples have other channels" in call(H[1:], over={"noise": [3]}).verify().message


def test_the_verdict_names_the_rewritings_and_the_relaxations(tmp_path):
    def model(H, power):
        m = pyo.ConcreteModel()
        m.v = miso.Beamformer(antennas=2)
        m.power = pyo.Constraint(expr=m.v.trace() <= power)
        m.rate = pyo.Objective(expr=pyo.log(1 + m.v.gain(H[0])), sense=pyo.maximize)
        return m

    verdict = sweep(H[:1], 0, model=model, store=tmp_path / "s", certificates=True).verify(
        model=model
    )
    assert verdict and set() < set(verdict.relaxations) < set(verdict.rewritings)
    assert all(name in verdict.message for name in verdict.rewritings)
    assert f"each a relaxation: {verdict.relaxations[0]}" in verdict.message


def test_a_model_function_beside_a_surface_is_verified_over_its_elements(tmp_path):
    def model(H, power, cascade):
        return miso.broadcast_channel(H, power, cascade=cascade, phase_levels=2)

    given = {"cascade": study_fuzzing.CASCADE, "over": {"elements": [1]}, "model": model}
    assert sweep(H[:1], 0, store=tmp_path / "s", certificates=True, **given).verify(model=model)


def test_certificates_can_be_added_later_and_then_stay_on(tmp_path):
    call = partial(sweep, powers_db=10, store=tmp_path / "s")
    channels = rayleigh(1, 9, 3, 3)
    before = (study := call(channels[:8])).dataframe()
    assert "--certificates" in study.verify().message
    after = call(channels[:8], certificates=True).dataframe()
    assert (after.value >= before.value).all() and (after.bound <= before.bound).all()
    assert "9 bounds are proved" in call(channels).verify().message


def test_open_infeasible_and_minimised_solves_are_proved_too(tmp_path):
    def model(H, power, floor):
        m = miso.broadcast_channel(H, power, min_rate=floor)
        m.utility.expr, m.utility.sense = -m.utility.expr, pyo.minimize
        return m

    options = {"backend": "native", "node_limit": 3}
    keywords = {"over": {"floor": [0, 9]}, "model": model, "certificates": True}
    study = sweep(rayleigh(2, 1, 3, 3), 10, store=tmp_path / "s", options=options, **keywords)
    assert study.dataframe().status.tolist() == ["unfinished", "infeasible"]
    assert "leave out 2" in study.verify(model=model).message
    assert not study.verify(model=lambda H, power, floor: model(H, 2 * power, floor))


def test_pricing_is_confirmed_by_its_beams(tmp_path):
    pytest.importorskip("cyipopt", reason="Ipopt is not installed; see docs/pricing.md")
    channels = miso.rayleigh_channels(3, 3, 3)
    study = sweep(channels, 0, ["misobb", "pricing"], store=tmp_path / "s", certificates=True)
    assert study.verify() and set(study.export(method="pricing")["status"].flat) == {"feasible"}


def test_a_model_that_can_have_no_certificate_is_still_solved(tmp_path, caplog):
    options = {"bound": "monotone", "load_solutions": False}
    study = sweep(H[:1, :1], 0, store=tmp_path / "s", certificates=True, options=options)
    assert (abs(study.export()["beamformers"]) ** 2).sum() == pytest.approx(1, rel=1e-2)
    assert "without a certificate" in caplog.text and not study.verify()


def test_a_stored_study_of_format_3_still_holds():
    assert miso.SweepResults(DATA / "sweep-3.db").verify()


def rewritten(study, statement, arrays=None, **values):
    """Edit a study of one sample. With `arrays`, :proof is its certificate with those."""
    with closing(sqlite3.connect(study.path)) as file, file:
        if arrays:
            (old,) = file.execute("SELECT certificate FROM solves WHERE method = 'misobb'")
            stream = io.BytesIO()
            np.savez(stream, **dict(np.load(io.BytesIO(old[0]))) | arrays)
            values |= {"proof": stream.getvalue(), "bound": arrays.get("bound")}
        file.execute(statement, values)
    return study


@pytest.mark.parametrize("change", ["value = 9e-6", "value = value * 1.1", "beamformers = :zeros"])
def test_a_widened_gap_excuses_no_wrong_value_at_a_low_power(change, tmp_path):
    study = sweep(H[:1], -80, store=tmp_path / "s", certificates=True)
    widened = "UPDATE solves SET bound = :bound, certificate = :proof"
    assert rewritten(study, widened, {"bound": 1e-3}).verify()
    verdict = rewritten(study, f"UPDATE solves SET {change}", zeros=as_npy(0 * H[0])).verify()
    assert not verdict and "stored as" in verdict.message


@pytest.mark.parametrize("is_silent", [True, False])
def test_an_optimum_of_zero_holds(is_silent, tmp_path):
    def model(H, power):
        m = miso.broadcast_channel(H[:1], power)
        best = np.log2(1 + power * np.linalg.norm(H[0]) ** 2)
        m.utility.expr = m.utility.expr - (99 * m.Q[0, 0].trace() if is_silent else best)
        return m

    study = sweep(H[:1], 0, model=model, store=tmp_path / "s", certificates=True)
    assert study.dataframe().value[0] == pytest.approx(0, abs=1e-3)
    assert study.verify(model=model)
    rounded = "UPDATE solves SET value = value - 1e-13, bound = :bound, certificate = :proof"
    assert rewritten(study, rounded, {"bound": 1e-3}).verify(model=model)


def test_an_optimum_is_as_good_as_its_certificates_point(tmp_path):
    study = sweep(H[:1], 10, ["misobb", "mf"], store=tmp_path / "s", certificates=True)
    worse = "(SELECT value, beamformers FROM solves WHERE method = 'mf')"
    verdict = rewritten(study, f"UPDATE solves SET (value, beamformers) = {worse}").verify()
    assert not verdict and "its certificate has a point" in verdict.message


def test_no_method_beats_an_optimum_by_more_than_the_gap_that_was_asked_for(tmp_path):
    given = {"certificates": True, "options": {"abs_gap": 99}}
    study = sweep(
        H[:1], 10, {"misobb": "misobb", "mf": "mf", "best": "wmmse"}, store=tmp_path / "s", **given
    )
    no_point = {"beams": np.zeros((0, 2, 1), complex), "value": -np.inf}
    worse = "(SELECT value, beamformers FROM solves WHERE method = 'mf')"
    change = f"SET (value, beamformers) = {worse}, certificate = :proof WHERE method = 'misobb'"
    assert rewritten(study, f"UPDATE solves {change}", no_point).verify()
    effort = "UPDATE solves SET effort = json_set(effort, '$.options', json(:options))"
    assert rewritten(study, effort, options='{"node_limit": "1"}').verify()
    verdict = rewritten(study, effort, options="{}").verify()
    assert not verdict and "but best has" in verdict.message


def test_an_infinite_bound_is_not_counted_as_proved(tmp_path):
    study = sweep(H[:1], 0, store=tmp_path / "s", certificates=True)
    change = "UPDATE solves SET status = 'unfinished', bound = :bound, certificate = :proof"
    assert (
        rewritten(study, change, {"bound": np.inf}).verify().message.startswith("No finite bound")
    )


@pytest.mark.parametrize("factor", [0, 0.5])
def test_ranks_excuse_nothing_in_a_users_model_whose_solution_has_none(factor, tmp_path):
    def model(H, power):
        return miso.broadcast_channel(H, power, min_rate=0.5)

    study = sweep(H[:1], 10, model=model, store=tmp_path / "s", certificates=True)
    beams = as_npy(factor * study.export()["beamformers"][0, 0])
    rewritten(
        study, f"UPDATE solves SET beamformers = :beams, message = '{HIGH_RANK}'", beams=beams
    )
    verdict = study.verify(model=model)
    assert not verdict and ("infeasible" in verdict.message or "stored as" in verdict.message)


def test_a_label_cannot_pass_for_another_method_unnoticed(tmp_path):
    study = sweep(
        H[:1], 0, {"misobb": "misobb", "dpc": "zf"}, store=tmp_path / "s", certificates=True
    )
    assert "The label 'dpc' stands for zf" in study.verify().message
    verdict = rewritten(study, "UPDATE solves SET source = 'dpc' WHERE method = 'dpc'").verify()
    assert not verdict and "a solve of dpc, not of zf" in verdict.message
