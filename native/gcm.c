/*
 * AES-256-GCM from OpenSSL, in the layout of src/encryption/gcm.ts: the IV, the ciphertext and the tag. Node sets a
 * cipher up afresh for every message, which takes longer than encrypting a block does. Here a key is set up once.
 */
#include <openssl/evp.h>

#include "addon.h"

#define KEY_BYTES 32
#define IV_BYTES 16
#define TAG_BYTES 16

static void free_key(napi_env env, void *cipher, void *unused) { EVP_CIPHER_CTX_free(cipher); }

/* makeGcmKey(key): a handle for one thread's use, or undefined. */
METHOD(js_make_gcm_key) {
  ARGUMENTS(1);
  size_t size;
  const uint8_t *key = bytes_of(env, argv[0], &size);
  EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
  napi_value handle = NULL;
  if (!cipher || size != KEY_BYTES || !EVP_CipherInit_ex(cipher, EVP_aes_256_gcm(), NULL, NULL, NULL, 1) ||
      !EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_SET_IVLEN, IV_BYTES, NULL) ||
      !EVP_CipherInit_ex(cipher, NULL, NULL, key, NULL, 1) ||
      napi_create_external(env, cipher, free_key, NULL, &handle) != napi_ok)
    EVP_CIPHER_CTX_free(cipher);
  return handle;
}

/* Runs the cipher between `plain` and `sealed` in either direction. The arguments are key, plain, sealed and context.
 */
static napi_value transform(napi_env env, napi_callback_info info, bool encrypts) {
  ARGUMENTS(4);
  EVP_CIPHER_CTX *cipher = NULL;
  size_t size, sealed_size, context_size;
  napi_get_value_external(env, argv[0], (void **)&cipher);
  uint8_t *plain = bytes_of(env, argv[1], &size);
  uint8_t *iv = bytes_of(env, argv[2], &sealed_size);
  const uint8_t *context = bytes_of(env, argv[3], &context_size);
  if (!cipher || size > INT32_MAX || sealed_size != IV_BYTES + size + TAG_BYTES) return boolean(env, false);
  uint8_t *text = iv + IV_BYTES, *tag = text + size, nothing[EVP_MAX_BLOCK_LENGTH];
  int count;
  return boolean(env, EVP_CipherInit_ex(cipher, NULL, NULL, NULL, iv, encrypts) &&
                          (context_size == 0 || EVP_CipherUpdate(cipher, NULL, &count, context, context_size)) &&
                          (size == 0 ||
                           EVP_CipherUpdate(cipher, encrypts ? text : plain, &count, encrypts ? plain : text, size)) &&
                          (encrypts || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_SET_TAG, TAG_BYTES, tag)) &&
                          EVP_CipherFinal_ex(cipher, nothing, &count) &&
                          (!encrypts || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_GET_TAG, TAG_BYTES, tag)));
}

/* sealGcm(key, plain, sealed, context): fills `sealed`, which already starts with the IV. */
METHOD(js_seal_gcm) { return transform(env, info, true); }

/* openGcm(key, plain, sealed, context): fills `plain`, and returns false if `sealed` is not authentic. */
METHOD(js_open_gcm) { return transform(env, info, false); }
