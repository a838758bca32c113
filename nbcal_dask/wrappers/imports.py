"""Finding, without running anything, the user's files that Python code imports or a script names."""

import ast
import importlib.util
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from importlib.machinery import all_suffixes
from pathlib import Path

SOURCE_SUFFIXES = {".py", ".sh", ".r", ".jl", ".m", ".pl", ".awk", ".js", ".jar", ".f90", ".f", ".c", ".cpp"}
_SHELL = re.compile(rb"#!.*\b(ba|da|k|z|t?c)?sh\b")


def code_files(reference: str, directory: Path) -> dict[str, Path]:
    """The file of `file.py:name` or `package.module:name` and its local imports, by relative name."""
    source = reference.rpartition(":")[0]
    if source.endswith(".py"):
        return script_files(directory / source, directory)
    parts = source.split(".")
    if not all(part.isidentifier() for part in parts):
        return {}
    if found := list(_modules(parts, directory)):
        return _follow(found, [directory], directory)
    try:
        spec = importlib.util.find_spec(parts[0])
    except (ImportError, ValueError):
        spec = None
    place = next(iter(spec.submodule_search_locations or ()), spec.origin) if spec else None
    if not place:
        return {}
    root = Path(place).parent
    return _follow(list(_modules(parts, root)), [root], root, package=parts[0])


def script_files(path: Path, directory: Path) -> dict[str, Path]:
    if not path.is_file():
        return {}
    files = [path.resolve()]
    for script in files:
        files += [found for found in _named_by_shell(script) if found not in files]
    return _follow(files, [files[0].parent, directory], files[0].parent)


def _named_by_shell(path: Path) -> list[Path]:
    """Code beside a shell script, as in "$(dirname "$0")/law.awk". Data cannot be told from its logs."""
    with open(path, "rb") as file:
        text = file.read(2**20)
    if path.suffix != ".sh" and not _SHELL.match(text):
        return []
    words = re.findall(r"\$?[\w./-]+", re.sub(r"(?m)^\s*#.*", "", text.decode(errors="replace")))
    names = {re.sub(r"^(\$\w+)?/", "", word) for word in words}
    code = (path.parent / name for name in sorted(names) if Path(name).suffix.lower() in SOURCE_SUFFIXES)
    return [found.resolve() for found in code if os.path.isfile(found)]


def _follow(files: list[Path], roots: list[Path], base: Path, package: str | None = None) -> dict[str, Path]:
    """`package` confines the search, since an installed package's neighbours are not the user's code."""
    for path in files:
        tree = parse_nodes(path)
        roots += [folder for folder in _added_to_sys_path(tree, path) if folder not in roots]
        for level, parts in _imports(tree):
            if level:
                places = list(path.parents[level - 1 : level])
            else:
                places = roots if package in (None, parts[0]) else []
            for place in places:
                files += [found for found in _modules(parts, place) if found not in files]
    return {os.path.relpath(path, base): path for path in files}


def parse_nodes(path: Path) -> list[ast.AST]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(ast.walk(ast.parse(path.read_bytes()))) if path.suffix == ".py" else []
    except (SyntaxError, ValueError, OSError):
        return []  # Importing it gives the user a better message.


def name_of(node: ast.AST) -> str | None:
    """The last part of a dotted name."""
    return getattr(node, "attr", None) or getattr(node, "id", None)


def _imports(tree: Sequence[ast.AST]) -> Iterator[tuple[int, list[str]]]:
    for node in tree:
        if isinstance(node, ast.Import):
            yield from ((0, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = node.module.split(".") if node.module else []
            yield from ((node.level, [*module, alias.name]) for alias in node.names)
        elif isinstance(node, ast.Call) and name_of(node.func) in ("import_module", "__import__"):
            name = node.args[0] if node.args else None
            if isinstance(name, ast.Constant) and isinstance(name.value, str):
                yield 0, name.value.split(".")


def _added_to_sys_path(tree: Sequence[ast.AST], path: Path) -> Iterator[Path]:
    """Folders beside the file that it names in `sys.path.insert(...)` or `sys.path.append(...)`."""
    for node in tree:
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("sys.path.insert", "sys.path.append"):
            for part in ast.walk(node):
                if isinstance(part, ast.Constant) and isinstance(part.value, str):
                    folder = path.parent / part.value
                    if not os.path.isabs(part.value) and os.path.isdir(folder):
                        yield folder.resolve()


def _modules(parts: Sequence[str], folder: Path) -> Iterator[Path]:
    """The files that importing a dotted name from this folder would run."""
    for part in parts:
        if not part.isidentifier():
            return
        candidates = [folder / part / "__init__.py", *(folder / (part + end) for end in all_suffixes())]
        if found := next((path for path in candidates if os.path.isfile(path)), None):
            yield found
        folder = folder / part
        if not os.path.isdir(folder):
            return
