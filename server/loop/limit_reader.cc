#include "server/loop/limit_reader.h"

namespace headfirst::server {

LimitReader::LimitReader(Loop& loop, MemoryLimit& limit, std::function<void()> on_reading)
    : loop_(loop), limit_(limit), on_reading_(std::move(on_reading)) {
  sem_init(&wanted_, 0, 0);
  thread_ = std::thread([this] { Run(); });
  const Loop::Lock lock(loop_);
  limit_.SetReader([this] { sem_post(&wanted_); });
}

LimitReader::~LimitReader() {
  {
    const Loop::Lock lock(loop_);
    limit_.SetReader(nullptr);
    stopping_ = true;
  }
  sem_post(&wanted_);
  thread_.join();
  sem_destroy(&wanted_);
}

void LimitReader::Run() {
  for (;;) {
    if (sem_wait(&wanted_) != 0) continue;
    const std::vector<MemoryReading> readings = limit_.Read();
    const Loop::Lock lock(loop_);
    if (stopping_) return;
    limit_.Deliver(readings, on_reading_);
  }
}

}  // namespace headfirst::server
