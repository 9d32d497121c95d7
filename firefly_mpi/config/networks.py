"""Ready networks of detectors: `network = "ET+CE"` stands for their [data] tables."""

from collections.abc import Mapping

from firefly_mpi.config.documents import Document

_TRIANGLE = {f"ET{arm}": {"psd": "ET-D"} for arm in (1, 2, 3)}
NETWORKS = {
    "ET": _TRIANGLE,
    "ET+CE": _TRIANGLE | {"CE": {"psd": "CE"}},
    "LISA": {channel: {"antenna": "lisa", "psd": "LISA"} for channel in "AE"},
    "TianQin": {channel: {"antenna": "tianqin", "psd": "TianQin"} for channel in "AE"},
}


def with_network(document: Document) -> Document:
    """The user's own keys go before the network's. A name that is not known is left for validation to refuse."""
    network, given = NETWORKS.get(str(document.get("network"))), document.get("data", {})
    if network is None or not isinstance(given, Mapping):
        return document
    data = {name.upper(): own for name, own in given.items()}
    for name, usual in network.items():
        if isinstance(own := data.get(name, {}), Mapping):
            has_noise = {"acf", "psd", "asd"} & own.keys()
            data[name] = {key: value for key, value in usual.items() if key != "psd" or not has_noise} | dict(own)
    return document | {"data": data}
