"""No unmixing: the columns are the sources, as in mixtools' npEM and npMSL."""

from ..component import unchanged

unmix = unchanged
