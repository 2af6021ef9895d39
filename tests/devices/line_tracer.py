"""Which lines of some files never ran."""

import sys
import types


def _lines_with_code(code):
    lines = {line for _, _, line in code.co_lines() if line}
    nested = (item for item in code.co_consts if isinstance(item, types.CodeType))
    return lines.union(*map(_lines_with_code, nested))


class LineTracer:
    """Enter it before the files are imported, so that their top levels count too."""

    def __init__(self, paths):
        self._unseen = {
            str(path): _lines_with_code(compile(path.read_text(encoding="utf-8"), path, "exec"))
            for path in paths
        }

    def _trace(self, frame, event, argument):
        unseen = self._unseen.get(frame.f_code.co_filename)
        if not unseen:
            return None
        unseen.discard(frame.f_lineno)
        return self._trace

    def __enter__(self):
        self._previous = sys.gettrace()
        sys.settrace(self._trace)
        return self

    def __exit__(self, *error):
        sys.settrace(self._previous)

    def missed(self):
        return [f"{path}:{line}" for path, lines in self._unseen.items() for line in sorted(lines)]
