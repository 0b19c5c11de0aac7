package topology

// Spill sends count datagrams each way in turn, without waiting for them. Something must have been sent first.
func (f *UDPFlow) Spill(count, size int) {
	f.t.Helper()
	payload := make([]byte, size)
	for range count {
		_, err := f.near.Write(payload)
		check(f.t, "send a datagram", err)
		_, err = f.far.WriteToUDPAddrPort(payload, f.Seen)
		check(f.t, "send a reply", err)
	}
}
