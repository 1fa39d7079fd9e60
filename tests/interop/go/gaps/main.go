// The stock Go client on a node that takes a gap, whose URL is the argument. It prints its errors and answers
// requests until its input ends. scripts/loopback/gaps.py runs it.
package main

import (
	"fmt"
	"io"
	"log"
	"os"

	"github.com/nats-io/nats.go"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatalf("FAILED: %v", err)
	}
	return value
}

// connect never reconnects: that would subscribe again, and so hide what an error has broken.
func connect(kind string) *nats.Conn {
	report := func(_ *nats.Conn, _ *nats.Subscription, err error) { fmt.Println(kind, err) }
	closed := func(node *nats.Conn) { log.Fatalf("FAILED: nats.go has closed: %v", node.LastError()) }
	return must(nats.Connect(os.Args[1], nats.NoReconnect(), nats.ErrorHandler(report), nats.ClosedHandler(closed)))
}

func echo(message *nats.Msg) {
	must(0, message.Respond(message.Data))
}

func main() {
	plain, queue := connect("plain"), connect("queue")
	must(plain.Subscribe("go.plain", echo))
	must(queue.QueueSubscribe("go.queue", "workers", echo))
	must(0, plain.Flush())
	must(0, queue.Flush())
	fmt.Println("subscribed")
	must(io.Copy(io.Discard, os.Stdin))
}
