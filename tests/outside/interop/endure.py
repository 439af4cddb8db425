"""Huge bodies, stalled clients and a fickle backend: endure.py PATH-TO-WIXGATE.

Prints the figures of docs/proxying.md, and fails if one misses its goal. Linux only.
"""

import asyncio
import random
import re
import resource
import sys
import tempfile
from asyncio import StreamReader, StreamWriter
from collections import Counter
from collections.abc import Awaitable
from contextlib import suppress
from pathlib import Path

MIB = 1 << 20
GIB = 1 << 30
STALLED = 5_000
GETS = 100_000
CLIENTS = 20
CONFIG = """
app = {{ id = "00000000-0000-4000-8000-000000000001", secret = "{secret}" }}
server = {{ public_url = "https://app.example.test", listen = "127.0.0.1:0", workers = 2 }}
backend = {{ url = "{url}" }}
wix = {{ api_url = "{url}", site_url = "{url}" }}
log = {{ access = false }}
limits = {{ header_timeout = "5m" }}
"""
chance = random.Random(1)
backend_did: Counter[str] = Counter()


async def pour(writer: StreamWriter) -> None:
    for _ in range(GIB // MIB):
        writer.write(bytes(MIB))
        await writer.drain()


async def sip(reader: StreamReader) -> None:
    """Reads 1 GiB, more slowly than the other end can send it."""
    await asyncio.sleep(2)
    for _ in range(GIB // MIB):
        await reader.readexactly(MIB)
        await asyncio.sleep(0.01)


async def backend(reader: StreamReader, writer: StreamWriter) -> None:
    reused = False
    with suppress(asyncio.IncompleteReadError, ConnectionError):
        while True:
            path = (await reader.readuntil(b"\r\n\r\n")).split()[1]
            if path == b"/fickle" and reused and chance.random() < 0.05:
                backend_did["closed as a request arrived"] += 1
                break
            if path == b"/up":
                await sip(reader)
            size = GIB if path == b"/down" else 0
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % size)
            if size:
                await pour(writer)
            if path == b"/fickle" and chance.random() < 0.1:
                backend_did["closed after a reply"] += 1
                break
            reused = True
    writer.close()


class Gateway:
    def __init__(self, pid: int, port: int) -> None:
        self.proc = Path(f"/proc/{pid}")
        self.port = port

    def mib(self, field: str) -> float:
        status = (self.proc / "status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024

    async def added_mib(self, work: Awaitable[object]) -> float:
        """The peak of resident memory during the work, less what it was before."""
        (self.proc / "clear_refs").write_text("5")
        before = self.mib("VmRSS")
        await work
        return self.mib("VmHWM") - before

    async def send(self, head: str) -> tuple[StreamReader, StreamWriter]:
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        writer.write(head.encode())
        return reader, writer

    async def failures(self, path: str, count: int) -> int:
        async def client() -> int:
            reader, writer = await self.send("")
            failed = 0
            for _ in range(count // CLIENTS):
                writer.write(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
                head = await reader.readuntil(b"\r\n\r\n")
                await reader.readexactly(int(head.split(b"Length:")[1].split()[0]))
                failed += not head.startswith(b"HTTP/1.1 200")
            writer.close()
            return failed

        return sum(await asyncio.gather(*(client() for _ in range(CLIENTS))))

    async def transfer(self) -> None:
        head = f"PUT /up HTTP/1.1\r\nHost: a\r\nContent-Length: {GIB}\r\n\r\n"
        reader, writer = await self.send(head)
        await pour(writer)
        assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200")
        writer.write(b"GET /down HTTP/1.1\r\nHost: a\r\n\r\n")
        await reader.readuntil(b"\r\n\r\n")
        await sip(reader)
        writer.close()

    async def serve_beside_stalled(self) -> None:
        stalled = [await self.send("GET / HTTP/1.1\r\nHo") for _ in range(STALLED)]
        failed = await self.failures("/", 10_000)
        held = sum(not reader.at_eof() for reader, _ in stalled)
        print(f"beside {held} stalled connections: {failed} of 10000 GETs failed")
        assert (held, failed) == (STALLED, 0)
        for _, writer in stalled:
            writer.close()


async def measure(gateway: Gateway) -> None:
    added = await gateway.added_mib(gateway.transfer())
    print(f"1 GiB up and 1 GiB down: {added:.1f} MiB added")
    assert added < 20
    failed = await gateway.failures("/fickle", GETS)
    print(f"fickle backend: {failed} of {GETS} GETs failed; {dict(backend_did)}")
    assert failed == 0
    added = await gateway.added_mib(gateway.serve_beside_stalled())
    print(f"the stalled connections: {added:.1f} MiB added")


async def main(binary: str) -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    server = await asyncio.start_server(backend, "127.0.0.1", 0)
    # No request here has a credential, so nothing is ever asked of `[wix]`.
    url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    with tempfile.TemporaryDirectory() as directory:
        config = Path(directory, "config.toml")
        config.write_text(CONFIG.format(url=url, secret=chance.randbytes(18).hex()))
        process = await asyncio.create_subprocess_exec(
            binary, "run", "--config", config, stderr=asyncio.subprocess.PIPE
        )
        try:
            assert process.stderr
            log = await process.stderr.readuntil(b"backend=")
            port = int(re.findall(rb"public=127.0.0.1:(\d+)", log)[0])
            await asyncio.wait_for(measure(Gateway(process.pid, port)), 900)
        finally:
            process.terminate()
            await process.communicate()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
