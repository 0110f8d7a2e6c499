package sdk

import "example.com/dormouse/session"

// A Budget limits the IP bytes, both ways, of a billing month.
//
//	Bytes int64 // 400,000 or more; 0 for no limit
//	Day   int   // of the month on which a bill starts, at midnight UTC; 0 is the 1st
//
// The client spreads it over the month. When it is ahead, a wake is put off: calls return
// [ErrBudget] at once, and messages stay stored for a larger batch. Urgent messages draw
// on a reserve, as does one small wake a day. A received message may take a 32nd of the budget.
type Budget = session.Budget

// Usage is what a device has spent, in IP bytes both ways.
//
//	Today, Month, LastMonth int64
//	Projected               int64 // what Month will come to, at its rate so far
//	Budget                  int64
//	Start, End              time.Time // of the billing month
type Usage = session.Usage
