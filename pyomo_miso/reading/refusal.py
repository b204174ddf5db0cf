"""The reasons why a model is not of one form, while another form may still take it."""

from pyomo_miso.modeling.refusal import ModelError  # noqa: F401  (earlier pickles name it here)


class NotLinks(Exception):
    """Why the model is not a link problem; it names the component. It may be a general one.

    A reason that comes with `advice` is the true cause even if the general form refuses too.
    """

    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(reason)
        self.advice = advice


class NegativeSinr(NotLinks):
    """Some signal or interference that is linear in the covariances can be negative."""


class NotDesigned(Exception):
    """Why the model is not of the designed form; it names the component."""
