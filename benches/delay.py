"""A slow path on loopback. Arguments: the port to listen on, the port to reach, and the round trip in milliseconds."""

import asyncio
import contextlib
import sys

LISTEN, TARGET, ROUND_TRIP_MS = map(int, sys.argv[1:])


async def carry(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    loop = asyncio.get_running_loop()
    with contextlib.suppress(ConnectionError):
        while data := await source.read(1 << 16):
            loop.call_later(ROUND_TRIP_MS / 2000, sink.write, data)
    loop.call_later(ROUND_TRIP_MS / 2000, sink.close)


async def serve(from_near: asyncio.StreamReader, to_near: asyncio.StreamWriter) -> None:
    from_far, to_far = await asyncio.open_connection("127.0.0.1", TARGET)
    await asyncio.gather(carry(from_near, to_far), carry(from_far, to_near))


async def main() -> None:
    await (await asyncio.start_server(serve, "127.0.0.1", LISTEN)).serve_forever()


asyncio.run(main())
