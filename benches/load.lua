-- For wrk, on one thread. Arguments: a method, a file of request targets, and for PUT a file with
-- the body. GET goes round its targets; PUT stops after the last, so that no drive fills up.

local method, body
local targets = {}
local threads = {}
sent, answered, refused = 0, 0, 0

local ffi = require("ffi")
ffi.cdef([[
  typedef struct { long seconds, nanoseconds; } moment;
  int clock_gettime(int, moment *);
]])
local moment = ffi.new("moment")

local function now()
  ffi.C.clock_gettime(1, moment)
  return tonumber(moment.seconds) + tonumber(moment.nanoseconds) / 1e9
end

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  method = args[1]
  for target in io.lines(args[2]) do
    table.insert(targets, target)
  end
  if method == "PUT" then
    body = assert(io.open(args[3], "rb")):read("*a")
  else
    -- Handing each body to Lua would slow the client; wrk itself counts statuses from 400 up.
    response = nil
  end
end

local trial = true

function request()
  local target = targets[sent % #targets + 1]
  -- wrk makes one request that it only inspects.
  if trial then
    trial = false
  else
    began = began or now()
    sent = sent + 1
  end
  return wrk.format(method, target, nil, body)
end

function response(status)
  answered = answered + 1
  if status < 200 or status > 299 then
    refused = refused + 1
  end
  if answered == #targets then
    seconds = now() - began
    wrk.thread:stop()
  end
end

function done(summary, latency)
  local thread, errors = threads[1], summary.errors
  print(string.format(
    '{"requests": %d, "bytes": %d, "seconds": %f, "p99_ms": %f, "failures": %d}',
    summary.requests,
    summary.bytes,
    thread:get("seconds") or summary.duration / 1e6,
    latency:percentile(99) / 1e3,
    math.max(errors.status, thread:get("refused"))
      + errors.connect + errors.read + errors.write + errors.timeout
  ))
end
