-- Sends the lines of the file `requests` in turn. Each is a target, a header's name and its value.
local requests, sent = {}, 0

function init()
  for line in io.lines("requests") do
    local target, name, value = line:match("(%S+) (%S+) (%S+)")
    requests[#requests + 1] = wrk.format("GET", target, { Host = "app", [name] = value })
  end
end

function request()
  sent = sent + 1
  return requests[sent % #requests + 1]
end

function done(summary)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(("errors %d requests %d"):format(failed, summary.requests))
end
