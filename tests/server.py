"""Serves the working folder by ranges on the loopback address, and notes each request in `requests.log`.

It runs as a process of its own, since GDAL can hold Python's lock while it waits. A file `faults` lists what to do in
place of the next answers, one a line: ok, busy, cut or stall.
"""

import re
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        with Path("requests.log").open("a") as log:
            print(self.command, self.path, self.headers.get("Range", "whole"), file=log)
        fault, *rest = (Path("faults").read_text().split() if Path("faults").exists() else []) or ["ok"]
        Path("faults").write_text("\n".join(rest))
        file = Path(Path(unquote(urlsplit(self.path).path)).name)
        if fault == "stall":
            time.sleep(3)
        elif fault == "busy" or not file.is_file():
            self.send_error(503 if fault == "busy" else 404)
        else:
            self.send_file(file.read_bytes(), is_cut=fault == "cut")

    do_HEAD = do_GET

    def send_file(self, content, is_cut):
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        part = content[int(wanted[1]) : int(wanted[2]) + 1] if wanted else content
        self.send_response(206 if wanted else 200)
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(len(part)))
        if wanted:
            self.send_header("Content-Range", f"bytes {wanted[1]}-{int(wanted[1]) + len(part) - 1}/{len(content)}")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(part[: len(part) // 2] if is_cut else part)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
