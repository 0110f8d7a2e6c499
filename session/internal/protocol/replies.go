package protocol

import (
	"slices"

	"example.com/dormouse/persist"
	"example.com/dormouse/session/internal/protocol/inbox"
	"example.com/dormouse/session/internal/settings"
)

// A Question is a request that awaits its reply.
type Question struct {
	Topic, Token string // the request's response topic and correlation data
	Reply        *persist.Message
	handle       settings.Handler // see Replies
}

// ReplyTopic is the response topic of a request that names none. Its subscription is
// never ended, so that the broker keeps a reply that comes after the process has gone.
func ReplyTopic(clientID string) string { return "reply/" + clientID }

// Ask has the machine look out for a reply until Withdraw, and subscribes if need be.
func (m *Machine) Ask(q *Question) (Pending, error) {
	sub := m.find(q.Topic)
	if sub == nil {
		if _, err := m.Subscribe(persist.Subscription{Filter: q.Topic, QoS: 1}, nil); err != nil {
			return nil, err
		}
		sub = m.find(q.Topic) // a topic is a filter that no broker lacks
	}
	m.questions = append(m.questions, q)
	return sub.answer, nil
}

// Replies is a question that h answers, for each message on a topic, until h is nil.
func (m *Machine) Replies(topic string, h settings.Handler) (answer Pending, err error) {
	i := slices.IndexFunc(m.questions, func(q *Question) bool { return q.Topic == topic && q.handle != nil })
	if h != nil {
		answer, err = m.Ask(&Question{Topic: topic, handle: h})
	}
	if i >= 0 && err == nil {
		m.Withdraw(m.questions[i])
	}
	return answer, err
}

// Withdraw ends a question, and with the last on its topic the subscription made for it.
func (m *Machine) Withdraw(q *Question) {
	m.questions = slices.DeleteFunc(m.questions, func(other *Question) bool { return other == q })
	wanted := slices.ContainsFunc(m.questions, func(other *Question) bool { return other.Topic == q.Topic })
	if sub := m.find(q.Topic); sub != nil && !sub.lasting && !wanted && q.Topic != ReplyTopic(m.saved.ClientID) {
		_, _ = m.Unsubscribe(q.Topic) // or else the next process ends it
	}
}

// onReply answers the question that a replies to, and reports whether no handler wants it too.
func (m *Machine) onReply(a *inbox.Message) bool {
	for _, q := range m.questions {
		if q.Reply == nil && q.handle == nil && q.Topic == a.Topic && q.Token == string(a.CorrelationData) {
			q.Reply = new(a.Message)
			q.Reply.Payload = slices.Clone(a.Payload)
			takers := m.matching(a.Topic, 0).Takers
			if len(takers) == 0 {
				m.Report(a, "", nil)
			}
			return len(takers) == 0
		}
	}
	return false
}
