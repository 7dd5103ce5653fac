"""Makes small packages, as wheels or as installed files, so that no test needs an index."""

import base64
import hashlib
import json
import zipfile

PURE = "py3-none-any"
FOREIGN = "cp311-cp311-macosx_11_0_arm64"
"""A tag that does not fit the machines that the tests run on."""


def contents(name, version, files=None, tag=PURE, requires=(), metadata="", scripts=None, url=None):
    """By default the package is one module, whose WHO says what it is."""
    module = name.replace("-", "_")
    info = f"{module}-{version}.dist-info"
    files = dict(files or {f"{module}.py": f"WHO = '{name} {version}'\n"})
    lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    lines += [*(f"Requires-Dist: {each}" for each in requires), *metadata.splitlines()]
    files[f"{info}/METADATA"] = "\n".join(lines) + "\n"
    files[f"{info}/WHEEL"] = f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n"
    if scripts:
        entries = "".join(f"{script} = {target}\n" for script, target in scripts.items())
        files[f"{info}/entry_points.txt"] = f"[console_scripts]\n{entries}"
    if url:
        files[f"{info}/direct_url.json"] = json.dumps({"url": url, "dir_info": {}})
    rows = [f"{path},sha256={record_hash(text.encode())}," for path, text in files.items()]
    files[f"{info}/RECORD"] = "\n".join([*rows, f"{info}/RECORD,,"]) + "\n"
    return files


def record_hash(content):
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")


def install(site, name, version="1.0", **details):
    """Returns the package's metadata folder."""
    for path, text in contents(name, version, **details).items():
        (site / path).parent.mkdir(parents=True, exist_ok=True)
        (site / path).write_text(text)
    return site / f"{name.replace('-', '_')}-{version}.dist-info"


def wheel(folder, name, version="1.0", **details):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name.replace('-', '_')}-{version}-{details.get('tag', PURE)}.whl"
    with zipfile.ZipFile(path, "w") as archive:
        for inside, text in contents(name, version, **details).items():
            archive.writestr(inside, text)
    return path


def publish(index, name, who, version="1.0", **details):
    """Adds a package to an index in a folder, and returns the index's URL."""
    files = {f"{name.replace('-', '_')}.py": f"WHO = {who!r}\n"}
    path = wheel(index / name, name, version, files=files, **details)
    with (index / name / "index.html").open("a") as page:
        page.write(f'<a href="{path.name}">{path.name}</a>\n')
    return index.as_uri()
