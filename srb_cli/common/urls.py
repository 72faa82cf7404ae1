"""Addresses that a user gives in place of paths. Their passwords and query strings are never shown or stored."""

import re

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+://)([^/?#]*)(.*)", re.S)


def is_url(text: str) -> bool:
    return _URL.match(text) is not None


def without_secrets(text: str) -> str:
    if (match := _URL.match(text)) is None:
        return text
    scheme, authority, rest = match.groups()
    if "@" in rest and re.search("[:@]", authority):
        # This may be a password with a bare slash in it, or a query with an address in it. Neither may show.
        if re.search("[?#].*@", rest, re.S):
            return f"{scheme}..."
        authority, rest = "", rest.rpartition("@")[2]
    place, *query = re.split("[?#;]", rest, maxsplit=1)
    return scheme + authority.rpartition("@")[2] + place + "?..." * len(query)
