package prepaid

import (
	"math/rand/v2"
	"strconv"

	codec "layeh.com/radius"

	"tallygate/agent/radius"
)

// The accounting attributes and values that the model server reads.
const (
	statusType, inputOctets, outputOctets = 40, 42, 43
	statusStop                            = 2
)

// modelServer is the draft's prepaid server, and no more: it keeps nothing of a report that it rejects.
type modelServer struct {
	random      *rand.Rand
	incremental bool
	refused     map[string]bool         // by user
	quotas      map[string]*modelQuota  // by quotaKey
	stays       map[string]*modelRecord // by Acct-Session-Id
	require     func(holds bool, broken string)
}

// modelQuota is one session. Each grant has the next Quota-ID, and is repeated to a request that names an older one.
type modelQuota struct {
	user, service string
	id            uint32
	grant         codec.Attributes // nil once the balance is empty
	granted, told uint32           // told has reached the gateway
	answers       uint64
	used          uint64
	closed        bool
}

type modelRecord struct {
	user    string
	octets  uint64
	stopped bool
}

// reported returns a sub-type of a request's PPAQ, or 0.
func reported(request radius.Request, subType uint8) uint64 {
	instances, _ := values(request.Attributes, 5535, 90)
	for _, instance := range instances {
		for kind, value := range tlvs(instance) {
			if kind == subType {
				return bigEndian(value)
			}
		}
	}
	return 0
}

// quotaKey tells a session from the others of its stay.
func quotaKey(request radius.Request) string {
	return text(request, sessionID) + text(request, calledStation)
}

func isFinal(request radius.Request) bool {
	return 4 <= reported(request, 8) && reported(request, 8) <= 8
}

// serve returns the reply, and the limit that it sets.
func (m *modelServer) serve(request radius.Request) (reply *codec.Packet, limit uint32) {
	if request.Code == codec.CodeAccountingRequest {
		m.account(request)
		return &codec.Packet{Code: codec.CodeAccountingResponse}, 0
	}
	session, user := quotaKey(request), text(request, userNameType)
	if request.Password != nil && m.quotas[session] == nil && !m.refused[user] {
		m.quotas[session] = &modelQuota{user: user, service: text(request, calledStation)}
		m.grow(m.quotas[session])
	}
	q := m.quotas[session]
	if q != nil && request.Password == nil {
		m.takeReport(q, request)
	}
	switch {
	case q == nil, !isFinal(request) && (q.closed || q.grant == nil && m.random.IntN(2) == 0):
		return &codec.Packet{Code: codec.CodeAccessReject}, 0
	case q.closed:
		return &codec.Packet{Code: codec.CodeAccessAccept}, 0
	default:
		return &codec.Packet{Code: codec.CodeAccessAccept, Attributes: q.grant}, q.granted
	}
}

func (m *modelServer) takeReport(q *modelQuota, request radius.Request) {
	used, id := reported(request, 2), uint32(reported(request, 1))
	m.require(!q.closed || used <= q.used, "usage was reported after the final report")
	if isFinal(request) {
		m.require(used >= q.used, "a final report has less than an earlier one")
		q.closed = true
	}
	if q.used = max(q.used, used); id != q.id || q.closed || q.grant == nil {
		return
	}
	if q.grant = nil; m.random.IntN(5) > 0 {
		m.grow(q)
	}
}

func (m *modelServer) grow(q *modelQuota) {
	more := 500 + m.random.Uint32N(1000)
	q.id, q.granted = q.id+1, q.granted+more
	quota := q.granted
	if m.incremental {
		quota = more
	}
	threshold := (quota - more/4) * m.random.Uint32N(2)
	q.grant = codec.Attributes{volume(q.id, quota, threshold), textAVP(state, strconv.Itoa(int(q.id)))}
	if m.random.IntN(10) == 0 {
		q.grant = append(q.grant, numberAVP(sessionTimeout, 1+m.random.Uint32N(60)))
	}
}

func (m *modelServer) account(request radius.Request) {
	stay, octets := text(request, sessionID), number(request, inputOctets)+number(request, outputOctets)
	if m.stays[stay] == nil {
		m.stays[stay] = &modelRecord{user: text(request, userNameType)}
	}
	record, stop := m.stays[stay], number(request, statusType) == statusStop
	m.require(!record.stopped || octets <= record.octets, "a record has more than the Stop")
	m.require(!stop || octets >= record.octets, "a Stop has less than an earlier record")
	record.octets, record.stopped = max(record.octets, octets), record.stopped || stop
}
