// Barriers and locks.
#include "client/c/handles.h"

using headfirst::c::MakeHandle;
using headfirst::c::Run;
using headfirst::c::Seconds;

struct hf_barrier {
  headfirst::Barrier barrier;
};

struct hf_lock {
  headfirst::Lock lock;
};

int hf_barrier_open(hf_client* client, const char* name, uint32_t parties, hf_barrier** barrier) {
  return MakeHandle(__func__, {client, name}, barrier,
                    [&] { return client->client.Barrier(name, parties); });
}

int hf_barrier_wait(hf_barrier* barrier, double timeout) {
  return Run(__func__, {barrier}, [&] { return barrier->barrier.Wait(Seconds(timeout)); });
}

int hf_barrier_wait_with_index(hf_barrier* barrier, double timeout, uint32_t* index) {
  return Run(__func__, {barrier, index}, [&] {
    const absl::StatusOr<uint32_t> result = barrier->barrier.WaitWithIndex(Seconds(timeout));
    if (result.ok()) *index = *result;
    return result.status();
  });
}

int hf_barrier_abort(hf_barrier* barrier) {
  return Run(__func__, {barrier}, [&] { return barrier->barrier.Abort(); });
}

int hf_barrier_reset(hf_barrier* barrier) {
  return Run(__func__, {barrier}, [&] { return barrier->barrier.Reset(); });
}

int hf_barrier_resize(hf_barrier* barrier, uint32_t parties) {
  return Run(__func__, {barrier}, [&] { return barrier->barrier.Resize(parties); });
}

void hf_barrier_close(hf_barrier* barrier) { delete barrier; }

int hf_lock_open(hf_client* client, const char* name, hf_lock** lock) {
  return MakeHandle(__func__, {client, name}, lock, [&] { return client->client.Lock(name); });
}

int hf_lock_acquire(hf_lock* lock, double timeout) {
  return Run(__func__, {lock}, [&] { return lock->lock.Acquire(Seconds(timeout)); });
}

int hf_lock_recover(hf_lock* lock, double timeout) {
  return Run(__func__, {lock}, [&] { return lock->lock.Recover(Seconds(timeout)); });
}

int hf_lock_release(hf_lock* lock) {
  return Run(__func__, {lock}, [&] { return lock->lock.Release(); });
}

void hf_lock_close(hf_lock* lock) { delete lock; }
