package bench

import (
	"crypto/aes"
	"crypto/cipher"
	"os"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/workload"
)

const pagesPerMiB = 1 << 20 / workload.PageSize

func (b *bench) faults() error {
	pages := b.sized(128, 1024) * pagesPerMiB
	var random, sequential, floor workload.Samples
	err := b.withVolume(func(v *volume) {
		v.run(workload.Job{Name: workload.WriteFile, Size: pages})
		for range b.sized(1, 3) { // interleaved, so that a noisy moment does not fall on one row
			random = append(random, v.run(workload.Job{Name: workload.RandomFault, Size: pages, Samples: b.sized(4000, 10000)})...)
			sequential = append(sequential, v.run(workload.Job{Name: workload.SequentialFault, Size: pages})...)
			if v.err == nil {
				v.err = timeCipher(&floor)
			}
		}
	})
	if err != nil {
		return err
	}
	b.addTimes("fault.random", "split", random)
	b.addRates("fault.sequential", "split", sequential)
	b.addRates("fault.sequential", "aead", floor)
	b.Notes = append(b.Notes, "fault: no trusted cache holds the page that is touched; the host's page cache holds its ciphertext.")
	return nil
}

// timeCipher times one core opening 4 KiB blocks.
func timeCipher(samples *workload.Samples) error {
	block, err := aes.NewCipher(make([]byte, 32))
	if err != nil {
		return err
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		return err
	}
	nonce, page := make([]byte, aead.NonceSize()), make([]byte, workload.PageSize)
	sealed := aead.Seal(nil, nonce, page, nil)
	for i := 0; i < 32 && err == nil; i++ {
		err = samples.Time(1, func() (err error) {
			for k := 0; k < workload.Stride/workload.PageSize && err == nil; k++ {
				_, err = aead.Open(page[:0], nonce, sealed, nil)
			}
			return err
		})
	}
	return err
}

func (b *bench) opens() error {
	files, repeats := b.sized(400, 2000), b.sized(4000, 10000)
	var cold, warm, native workload.Samples
	err := b.withVolume(func(v *volume) {
		v.run(workload.Job{Name: workload.PrepareOpens, Size: files})
		for range b.sized(1, 3) {
			cold = append(cold, v.run(workload.Job{Name: workload.ColdOpen, Size: files})...)
			warm = append(warm, v.run(workload.Job{Name: workload.WarmOpen, Size: files, Samples: repeats})...)
			if v.err == nil {
				v.err = timeNativeOpens(&native, v.options.State, repeats)
			}
		}
	})
	if err != nil {
		return err
	}
	b.addTimes("open.warm", "split", warm)
	b.addTimes("open.warm", "native", native)
	b.addTimes("open.cold", "split", cold)
	b.Notes = append(b.Notes, "open.cold: no trusted cache holds the file's directory or inode; the host's page cache holds their ciphertext.")
	return nil
}

func timeNativeOpens(samples *workload.Samples, directory string, repeats int) error {
	name := filepath.Join(directory, "native")
	err := os.WriteFile(name, nil, 0o600)
	for i := 0; i < repeats && err == nil; i++ {
		err = workload.TimeOpen(samples, os.Open, name)
	}
	return err
}
