"""A picture of a fit, for a script or a notebook."""

from matplotlib.figure import Figure

from jaxstein.calibration.fit import Fit
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.calibration.training import vol_errors
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE
from jaxstein.market.quotes import Quotes, quotes_of
from jaxstein.model.stein_stein import SteinStein
from jaxstein.report import plots
from jaxstein.store.saved import SavedFit
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method
from jaxstein.workflows.saved_fit import compare_with_market


def plot_fit(
    model: SteinStein | Fit | SavedFit,
    surface: Surface | Quotes,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Figure:
    """Each smile of the market and of the model, with the errors beneath it.

    Args:
        model: a model, or a fit that holds one.
        surface: the quotes. `Quotes` also show their bids and asks.
        method, quadrature: as for `price`.

    Returns:
        A matplotlib `Figure`, which a notebook shows and `savefig` saves. It is not registered with pyplot, and
        no setting of matplotlib is changed.

    Raises:
        ValueError: naming an invalid argument.
    """
    if not isinstance(surface, Quotes):
        check_surface(surface)
        surface = quotes_of(surface)[0]
    errors = vol_errors(
        model.model if isinstance(model, Fit | SavedFit) else model, surface.surface(), method, quadrature
    )
    with plots.styled():
        return plots.smiles(compare_with_market(surface, errors))
