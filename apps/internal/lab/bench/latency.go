package bench

import (
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/spans"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
)

const pagesPerMiB = 1 << 20 / workload.PageSize

func (b *bench) faults() {
	b.note("fault: no trusted cache holds the page that is touched, and peers are freshly mounted; the host's page cache holds the ciphertext. " +
		"Peers are advised that access is random, or they would read ahead. 'bare-uffd' is one handler process on the app's CPU, which decrypts and checks nothing but the page.")
	pages := b.sized(64, 512) * pagesPerMiB
	v := b.newVolume()
	placements := slices.DeleteFunc(v.underEach(system.Split, system.Fused, system.Nizza, system.Minimal), func(s subject) bool { return !s.(*volume).traits().CanMap })
	subjects := placements
	for _, p := range b.peers() {
		subjects = append(subjects, p)
	}
	write := workload.Job{Name: workload.WriteFile, Size: pages}
	random, sequential := workload.Job{Name: workload.RandomFault, Size: pages, Samples: b.sized(2000, 10000)}, workload.Job{Name: workload.SequentialFault, Size: pages}
	b.prepare(subjects, write)
	floor, cipher := b.newHostDirectory("bare-uffd"), b.newHostDirectory("aead")
	for range b.repeats(1, 3) {
		for _, s := range subjects {
			b.time("fault.random", s, random)
			b.rate("fault.sequential", s, sequential)
		}
		b.time("fault.random", floor, workload.Job{Name: workload.BareRandomFault, Size: pages, Samples: random.Samples})
		b.rate("fault.sequential", floor, workload.Job{Name: workload.BareSequentialFault, Size: pages})
		b.rate("fault.sequential", cipher, workload.Job{Name: workload.BareCipher, Size: pages})
	}
	for _, s := range placements {
		b.breakDown("fault.random", s.(*volume), random)
	}
	write.Plaintext, random.Plaintext = true, true
	b.prepare(placements, write)
	for _, s := range placements {
		b.breakDown("fault.random-plaintext", s.(*volume), random)
	}
}

// prepare runs a job on each subject, and once on a volume that several of them share.
func (b *bench) prepare(subjects []subject, job workload.Job) {
	prepared := false
	for _, s := range subjects {
		if _, shared := s.(*volume); b.wants(s.name()) && (!shared || !prepared) {
			b.run(s, job)
			prepared = prepared || shared
		}
	}
}

func (b *bench) opens() {
	b.note("open.cold: no trusted cache holds the file's directory or inode, and peers are freshly mounted. The host's caches are warm, so a native open is never cold.")
	files := b.sized(300, 2000)
	cold, warm := workload.Job{Name: workload.ColdOpen, Size: files}, workload.Job{Name: workload.WarmOpen, Size: files, Samples: b.sized(2000, 10000)}
	placements := b.newVolume().underEach(system.Placements()...)
	subjects := append(placements, b.others()...)
	b.prepare(subjects, workload.Job{Name: workload.PrepareOpens, Size: files})
	for range b.repeats(1, 3) {
		for _, s := range subjects {
			b.time("open.warm", s, warm)
			b.time("open.cold", s, cold)
		}
	}
	for _, s := range placements {
		b.breakDown("open.warm", s.(*volume), warm)
		b.breakDown("open.cold", s.(*volume), cold)
	}
}

// breakDown runs a job once more, with the timers on.
func (b *bench) breakDown(name string, untimed *volume, job workload.Job) {
	if untimed.traits().IsMinimal {
		return // it has none
	}
	b.note("Stages are means from a run of their own, in which every task logs its calls. 'call to X' is a caller's wait less the time that X has worked, and so both ways of that hop. " +
		"'unaccounted' is what no timer covers: the rest of the servers' code and of the client's. A minimal fs server has no timers.")
	v := *untimed
	v.timed = true
	result := b.run(&v, job)
	if len(result.Samples) == 0 {
		return
	}
	breakdown := report.Breakdown{Name: name, Subject: v.name()}
	add := func(label string, total time.Duration) {
		breakdown.Parts = append(breakdown.Parts, report.Part{Stage: label, Nanoseconds: float64(total) / float64(len(result.Samples))})
	}
	isLogged := slices.ContainsFunc(result.Hops, func(hop spans.Share) bool { return hop.Name == spans.BlockServer })
	// An untrusted block server counts for itself, and the warm-up too. Where few reads reach it, those of the warm-up outweigh them.
	inside := v.counted.ReadTime * time.Duration(len(result.Samples)) / time.Duration(len(result.Samples)+result.WarmUps)
	for _, hop := range result.Hops {
		if hop.Name != spans.CallToBlock || isLogged || inside >= hop.Time {
			add(hop.Name, hop.Time)
			continue
		}
		add(hop.Name, hop.Time-inside)
		add(spans.BlockServer, inside)
	}
	b.AddBreakdown(breakdown)
}

func (b *bench) throughput() {
	b.note("throughput: one file through the client API, 128 KiB at a time, with cold trusted caches. Writing ends with a Sync, which the mean counts and the median does not. " +
		"'plaintext' files are protected from change only.")
	placements := b.newVolume().underEach(system.Split, system.Fused, system.Linked)
	host := b.newHostDirectory(native)
	job := func(name workload.Name, plaintext bool) workload.Job {
		return workload.Job{Name: name, Size: b.sized(96, 512) * pagesPerMiB, Plaintext: plaintext}
	}
	for range b.repeats(1, 3) {
		for _, s := range append(placements, host) {
			b.rate("throughput.write", s, job(workload.WriteFile, false))
			b.rate("throughput.read", s, job(workload.ReadFile, false))
			b.run(s, workload.Job{Name: workload.RemoveFile})
		}
		for _, s := range placements {
			b.rate("throughput.write-plaintext", s, job(workload.WriteFile, true))
			b.rate("throughput.read-plaintext", s, job(workload.ReadFile, true))
			b.run(s, workload.Job{Name: workload.RemoveFile, Plaintext: true})
		}
	}
}
