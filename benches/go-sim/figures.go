package main

import (
	"math"
	"slices"
	"strconv"
)

// figure is a measured number. In JSON it has six decimals at most, and never is null.
type figure float64

type figures map[string]figure

// never is the time taken by something that did not happen.
var never = figure(math.Inf(1))

func (f figure) MarshalJSON() ([]byte, error) {
	if f == never {
		return []byte("null"), nil
	}
	return strconv.AppendFloat(nil, math.Round(float64(f)*1e6)/1e6, 'f', -1, 64), nil
}

// rank is how many of n items make up at least the given percentage.
func rank(percent, n int) int {
	return (percent*n + 99) / 100
}

// percentile is by nearest rank, so it is always one of the values.
func percentile(values []figure, percent int) figure {
	sorted := slices.Sorted(slices.Values(values))
	return sorted[max(rank(percent, len(sorted)), 1)-1]
}

func median(values []figure) figure {
	return percentile(values, 50)
}
