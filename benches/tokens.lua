-- wrk sends each session's token in turn, and prints its figures as JSON.
-- The arguments: a file of tokens, and the text of a request in which {token} stands for one.
local requests, index = {}, 0

function init(arguments)
  for line in io.lines(arguments[1]) do
    requests[#requests + 1] = (arguments[2]:gsub("{token}", line:match("%S+")))
  end
end

function request()
  index = index % #requests + 1
  return requests[index]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format('{"requests":%d,"seconds":%f,"p99_ms":%f,"errors":%d}\n', summary.requests, summary.duration / 1e6,
    latency:percentile(99) / 1000, errors.status + errors.connect + errors.read + errors.write + errors.timeout))
end
