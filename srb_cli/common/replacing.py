"""Puts finished files in the places of others: all of them, or none."""

import os
import shutil
import stat
from collections.abc import Mapping
from contextlib import suppress

from srb_cli.common.errors import SrbError, format_path, listed


def _name_beside(target: str) -> str:
    return os.path.join(os.path.dirname(target), f".srb-{os.urandom(8).hex()}.part")


def create_beside(target: str) -> tuple[int, str]:
    """The system applies the umask here. Reading it would mean changing it, for every thread."""
    path, flags = _name_beside(target), os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    return os.open(path, flags, 0o600 if os.path.exists(target) else 0o666), path


def _inherit(staged: str, target: str) -> None:
    """The old file's group, access list, mode and owner, as far as this user may give them."""
    try:
        status = os.stat(target)
    except FileNotFoundError:
        return
    with suppress(AttributeError, OSError):
        os.chown(staged, -1, status.st_gid)
    with suppress(AttributeError, OSError):
        os.setxattr(staged, "system.posix_acl_access", os.getxattr(target, "system.posix_acl_access"))
    os.chmod(staged, stat.S_IMODE(status.st_mode))
    with suppress(AttributeError, OSError):
        os.chown(staged, status.st_uid, -1)


def _keep(target: str, spare: str) -> None:
    try:
        os.link(target, spare)
    except OSError:
        shutil.copy2(target, spare)


def replace_all(staged: Mapping[str, str]) -> None:
    """`staged` has the new file for each target. The old ones are kept until the last new one is in place."""
    spares: dict[str, str] = {}
    try:
        for target in staged:
            _inherit(staged[target], target)
            if len(staged) > 1 and os.path.exists(target):
                _keep(target, spares.setdefault(target, _name_beside(target)))
        for target in staged:
            os.replace(staged[target], target)
    except BaseException as error:
        done = [each for each in staged if not os.path.exists(staged[each])] if len(staged) > 1 else []
        stuck = [each for each in done if not _restore(each, spares.pop(each, None))]
        if not isinstance(error, OSError):
            raise
        state = f"{listed(stuck)} could not be put back" if stuck else "no file was replaced"
        raise SrbError(
            f"Writing {format_path(target)} failed: {error.strerror or error}. Check that it can be replaced; {state}."
        ) from None
    finally:
        for spare in spares.values():
            with suppress(OSError):
                os.unlink(spare)


def _restore(target: str, spare: str | None) -> bool:
    try:
        if spare is None:
            os.unlink(target)
        else:
            os.replace(spare, target)
    except OSError:
        return False
    return True
