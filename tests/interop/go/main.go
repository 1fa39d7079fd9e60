// The stock Go client against three nodes, whose URLs are the arguments. scripts/check-clients runs it.
package main

import (
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	jobs     = 3000
	patience = time.Minute
)

type receipt struct{ worker, job int }

func must[T any](value T, err error) T {
	check(err == nil, "%v", err)
	return value
}

func check(holds bool, complaint string, values ...any) {
	if !holds {
		log.Fatalf("FAILED: "+complaint, values...)
	}
}

func main() {
	var nodes []*nats.Conn
	for _, url := range os.Args[1:] {
		nodes = append(nodes, must(nats.Connect(url)))
	}
	shareWork(nodes)
	askNobody(nodes[0])
	fmt.Println("nats.go: a queue group shares the work, and no-responders and JetStream fail at once")
}

func shareWork(nodes []*nats.Conn) {
	receipts := make(chan receipt, 2*jobs)
	for worker, node := range nodes {
		worker := worker
		must(node.QueueSubscribe("go.jobs.*", "workers", func(message *nats.Msg) {
			receipts <- receipt{worker, must(strconv.Atoi(string(message.Data)))}
		}))
		must(0, node.Flush())
	}
	for job := 0; job < jobs; job++ {
		must(0, nodes[0].Publish("go.jobs.resize", []byte(strconv.Itoa(job))))
	}
	done, shares := map[int]bool{}, make([]int, len(nodes))
	for len(done) < jobs {
		select {
		case got := <-receipts:
			check(!done[got.job], "job %d went to two workers", got.job)
			done[got.job] = true
			shares[got.worker]++
		case <-time.After(patience):
			check(false, "only %d jobs were done", len(done))
		}
	}
	for _, share := range shares {
		check(share > jobs/len(nodes)/2, "the shares are %v", shares)
	}
}

func askNobody(node *nats.Conn) {
	must(0, node.Publish("users..updated", nil))
	_, err := node.Request("go.nobody", nil, patience)
	check(errors.Is(err, nats.ErrNoResponders), "a request to nobody got %v", err)
	_, err = must(node.JetStream(nats.MaxWait(patience))).AccountInfo()
	check(errors.Is(err, nats.ErrJetStreamNotEnabled), "JetStream got %v", err)
}
