"""The object that users hold. Its methods check their arguments and delegate."""

from obikmer_dask.collection.assessing import Assessing
from obikmer_dask.collection.changing import Changing
from obikmer_dask.collection.deriving import Deriving
from obikmer_dask.collection.exporting import Exporting
from obikmer_dask.collection.identifying import Identifying
from obikmer_dask.collection.plotting import Plotting
from obikmer_dask.collection.querying import Querying


class Collection(Querying, Identifying, Assessing, Changing, Deriving, Plotting, Exporting):
    """An index of the k-mers of some samples, in a folder.

    It comes from `build_collection`, `open_collection` or `merge_collections`, and shows the
    collection as it was then or after its own last change.

    Methods that run on Dask take the keywords ``memory``, ``scratch``, ``client`` and ``progress``
    of `build_collection`.
    """
