#include "server/system/tls.h"

#include <memory>

#include <absl/strings/str_cat.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

namespace headfirst::server {
namespace {

template <typename T>
std::unique_ptr<T, void (*)(T*)> Own(T* object, void (*destroy)(T*)) {
  return {object, destroy};
}

auto Reader(const std::string& pem) { return Own(BIO_new_mem_buf(pem.c_str(), -1), BIO_free_all); }

int NoPassword(char*, int, int, void*) { return -1; }

auto NextCertificate(BIO* reader) {
  return Own(PEM_read_bio_X509(reader, nullptr, NoPassword, nullptr), X509_free);
}

absl::Status Refused() {
  const char* reason = ERR_reason_error_string(ERR_peek_last_error());
  return absl::InvalidArgumentError(absl::StrCat("OpenSSL refuses --tls-cert (",
                                                 reason != nullptr ? reason : "it gives no reason",
                                                 "): use certificates with RSA keys of at least "
                                                 "2048 bits or P-256 keys, signed with SHA-256"));
}

}  // namespace

absl::Status CheckTlsPair(const std::string& certificates, const std::string& key) {
  const auto chain = Reader(certificates);
  const auto leaf = NextCertificate(chain.get());
  if (!leaf) return absl::InvalidArgumentError("--tls-cert must be a certificate in PEM form");
  const auto secret =
      Own(PEM_read_bio_PrivateKey(Reader(key).get(), nullptr, NoPassword, nullptr), EVP_PKEY_free);
  if (!secret || X509_check_private_key(leaf.get(), secret.get()) != 1) {
    return absl::InvalidArgumentError(
        "--tls-key must be the certificate's private key, in PEM form and without a password");
  }

  // These are gRPC's own steps, so the system's security level judges them alike.
  const auto context = Own(SSL_CTX_new(TLS_method()), SSL_CTX_free);
  if (!context || SSL_CTX_use_certificate(context.get(), leaf.get()) != 1) return Refused();
  while (const auto issuer = NextCertificate(chain.get())) {
    if (SSL_CTX_add1_chain_cert(context.get(), issuer.get()) != 1) return Refused();
  }
  if (SSL_CTX_use_PrivateKey(context.get(), secret.get()) != 1) return Refused();
  ERR_clear_error();  // The end of the chain has left one.
  return absl::OkStatus();
}

}  // namespace headfirst::server
