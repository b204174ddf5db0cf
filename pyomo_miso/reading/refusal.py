"""Why a program does not fit a form."""

from pyomo_miso.modeling.refusal import ModelError  # noqa: F401  (earlier pickles name it here)


class Unfit(Exception):
    """Why a program does not fit one form; it names the component. Another form may take it.

    A reason that comes with `advice` is the true cause even if the other forms object too.
    """

    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(reason)
        self.advice = advice


class NegativeSinr(Unfit):
    """Some signal or interference that is linear in the covariances can be negative."""
