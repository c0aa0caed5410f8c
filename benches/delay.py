"""A relay on loopback that holds all bytes back for a while, in both directions.

usage: delay.py PORT TARGET_PORT SECONDS
"""

import asyncio
import sys

HOST = "127.0.0.1"


async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float) -> None:
    clock, queue = asyncio.get_running_loop().time, asyncio.Queue[tuple[float, bytes]](1024)

    async def deliver() -> None:
        while (item := await queue.get())[1]:
            await asyncio.sleep(item[0] - clock())
            writer.write(item[1])
        writer.close()

    delivering = asyncio.create_task(deliver())
    while data := await reader.read(1 << 20):
        await queue.put((clock() + delay, data))
    await queue.put((0, b""))
    await delivering


async def main(port: int, target: int, delay: float) -> None:
    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers, requests = await asyncio.open_connection(HOST, target)
        await asyncio.gather(carry(reader, requests, delay), carry(answers, writer, delay))

    await (await asyncio.start_server(relay, HOST, port)).serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])))
